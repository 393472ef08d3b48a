from ntkstop.monitor.judge import *
from ntkstop.monitor.lens import Lens
class AdaptiveJudge(Judge):
    default_rows=1000; residuals=("network",); discounts_copies=True; needs_plain_descent=False
    def __init__(s,sample,settings):
        super().__init__(sample,settings); s.restore({'at':0})
    @staticmethod
    def require_rows(rows,limit): pass
    def restore(s,st):
        s.lens=Lens(s.sample,s.settings.noise_variance,s.settings.c); s.anchor=s.sample.weights(); s.noise_variance=s.lens.noise_variance; s.at=st['at']
    def judge(s,step):
        r=s.sample.residual(); c=s.lens.check(step,r)
        if c.ratio<=1 and step>1.25*s.at:
            s.restore({'at':step}); c=s.lens.check(step,r)
        return Verdict(c,'criterion' if c.ratio<=1 else 'running')
    def doubts(s): return []
    def state(s): return {'at':s.at}
