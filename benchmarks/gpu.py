"""An unwatched fit, the hold-out's and ours, for three models with random weights, under bf16.

It needs no network, and beside ntkstop's own imports only transformers. With no GPU it says so.
"""

from __future__ import annotations

import gc
import time
import warnings
from dataclasses import dataclass
from functools import partial

import torch
import transformers
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import ntkstop
from benchmarks.baselines import wide_mlp
from benchmarks.common import parser, peak_gib, print_table, save
from benchmarks.deep.jobs import Job, squared
from benchmarks.hold_out import kept_rows
from benchmarks.lightning_fit import early_stopping, fit
from ntkstop.reporting.phases import timing_phases

# No fit may take longer, so that the whole ends within eight minutes.
MOST_SECONDS = 40


class Logits(nn.Module):
    def __init__(self, build):
        super().__init__()
        self.model = build()

    def forward(self, x):
        return self.model(x).logits


def table(rows):
    x = torch.randn(rows, 32)
    return x, x[:, 0].sin() + 0.5 * x[:, 1] * x[:, 2] + 0.5 * torch.randn(rows)


def pictures(rows):
    y = torch.randint(10, (rows,))
    return 0.15 * torch.randn(10, 3, 32, 32)[y] + torch.randn(rows, 3, 32, 32), y


def texts(rows, length):
    x = torch.randint(1000, 1200, (rows, length))
    return x, torch.bernoulli((3 * torch.randn(1200)[x].sum(1) / length**0.5).sigmoid()).long()


def resnet18(width=64):
    sizes = [width * 2**stage for stage in range(4)]
    config = transformers.ResNetConfig(
        embedding_size=width, hidden_sizes=sizes, depths=[2] * 4, layer_type="basic", num_labels=10
    )
    return Logits(partial(transformers.ResNetForImageClassification, config))


def bert(**sizes):
    config = transformers.BertConfig(**sizes)
    return Logits(partial(transformers.BertForSequenceClassification, config))


@dataclass(frozen=True)
class Case:
    job: Job
    batch_size: int
    patience: int = 20


CASES = {
    "MLP": Case(Job(partial(table, 50_000), partial(wide_mlp, 512, 32), squared, epochs=40), 256),
    "ResNet-18": Case(Job(partial(pictures, 10_000), resnet18, rate=1e-3, epochs=30), 128),
    "BERT-base": Case(Job(partial(texts, 4000, 128), bert, rate=3e-5, epochs=4), 32, patience=3),
}
_TINY = {"hidden_size": 24, "num_hidden_layers": 1, "intermediate_size": 24, "vocab_size": 1200}
QUICK = {
    "MLP": Case(Job(partial(table, 200), partial(wide_mlp, 16, 32), squared, epochs=2), 32),
    "ResNet-18": Case(Job(partial(pictures, 80), partial(resnet18, 4), epochs=1), 16),
    "BERT-base": Case(Job(partial(texts, 80, 8), partial(bert, **_TINY), epochs=1), 16),
}


def measure(case, how, device, **limits):
    """`how` is "unwatched", "hold-out" or "ours"."""
    job = case.job
    on_cuda = device == "cuda"
    torch.manual_seed(0)
    rows = job.rows()
    kept = kept_rows(len(rows[0])) if how == "hold-out" else len(rows[0])
    loader = partial(DataLoader, batch_size=case.batch_size, pin_memory=on_cuda)
    training = loader(TensorDataset(*(part[:kept] for part in rows)), shuffle=True)
    held_out = loader(TensorDataset(*(part[kept:] for part in rows))) if how == "hold-out" else None
    stop = ntkstop.NTKEarlyStopping(verbose=False)
    callbacks = {"unwatched": [], "hold-out": [early_stopping(case.patience)], "ours": [stop]}[how]
    settings = {"accelerator": device, "devices": 1, "precision": "bf16-mixed"}
    settings |= {"max_epochs": job.epochs, "max_time": {"seconds": MOST_SECONDS}} | limits
    net = job.model(0)
    gc.collect()
    if on_cuda:
        torch.cuda.reset_peak_memory_stats()

    def clock():
        getattr(torch, device).synchronize()
        return time.perf_counter()

    with timing_phases(clock) as seconds:
        trainer = fit(job, net, training, held_out, callbacks, **settings)
        _ = stop.report.left_out_predictions
    total = sum(seconds.values())
    epochs = trainer.global_step / len(training)
    own = total - seconds["training"]
    return {
        "seconds": total,
        "epochs": epochs,
        "our fraction": own / total,
        "our work in epochs": own / (seconds["training"] / epochs),
        "peak GiB": torch.cuda.max_memory_allocated() / 2**30 if on_cuda else peak_gib(),
        "phases": dict(seconds),
    }


def main():
    options = parser(__doc__, tables=False)
    found = "cuda" if torch.cuda.is_available() else "mps" if torch.mps.is_available() else "cpu"
    options.add_argument("--device", choices=["cuda", "mps", "cpu"], default=found)
    arguments = options.parse_args()
    warnings.filterwarnings("ignore", "ntkstop")
    device = arguments.device
    card = {"cpu": None, "mps": "mps"}[device] if device != "cuda" else torch.cuda.get_device_name()
    print(f"On {card}" if card else "No GPU was used: all figures are for the CPU")
    results = []
    for name, case in (QUICK if arguments.quick else CASES).items():
        measure(case, "unwatched", device, max_steps=2)  # to warm up
        for how in ("unwatched", "hold-out", "ours"):
            results.append({"model": name, "fit": how} | measure(case, how, device))
            save(arguments.out, "gpu", {"gpu": card, "results": results})
    print_table([{key: row[key] for key in row if key != "phases"} for row in results])


if __name__ == "__main__":
    main()
