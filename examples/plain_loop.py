"""The monitor in a training loop of your own."""

import torch
from torch import nn

import ntkstop

torch.manual_seed(0)
x, x_test = torch.randn(2, 600, 4)
y, y_test = (rows[:, :1].sin() + 0.5 * torch.randn(600, 1) for rows in (x, x_test))

model = nn.Sequential(nn.Linear(4, 64), nn.ReLU(), nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))
optimizer = torch.optim.Adam(model.parameters(), 1e-3)
monitor = ntkstop.NTKMonitor(model, x, y, batch_size=64)

for _ in range(20_000):
    rows = torch.randint(len(x), (64,))
    optimizer.zero_grad()
    nn.functional.mse_loss(model(x[rows]), y[rows]).backward()
    optimizer.step()
    if monitor.step():
        break
monitor.finish()

test_mse = nn.functional.mse_loss(model(x_test), y_test).item()
print(f"Test MSE {test_mse:.3f} after {monitor.report.step} steps: {monitor.report.reason}")
