"""The paper's setting: its network, its width search, and full-batch gradient descent."""

import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import ntkstop

torch.manual_seed(0)
x, x_test = torch.randn(2, 500, 3)
slopes = torch.tensor([[1.0], [-0.5], [0.25]])
y, y_test = x @ slopes + torch.randn(500, 1), x_test @ slopes + torch.randn(500, 1)

advice = ntkstop.recommend_width(x, y, noise_variance=1.0, rule="paper", activation="tanh")
print(f"Width {advice.width}, {advice.steps} steps, learning rate {advice.learning_rate:.3g}")


class Descent(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = advice.build_model()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return torch.nn.functional.mse_loss(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), advice.learning_rate)


module, stop = Descent(), ntkstop.NTKEarlyStopping(noise_variance=1.0, rule="paper")
trainer = pl.Trainer(max_epochs=500, callbacks=[stop], logger=False, enable_checkpointing=False)
trainer.fit(module, DataLoader(TensorDataset(x, y), batch_size=len(x)))

test_mse = torch.nn.functional.mse_loss(module(x_test), y_test).item()
print(f"Test MSE {test_mse:.3f} after {stop.report.step} steps; the noise variance is 1")
