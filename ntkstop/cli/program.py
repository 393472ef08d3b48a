"""The Python program that `ntkstop width` prints, which trains what it has recommended."""

from __future__ import annotations

from pathlib import Path
from string import Template
from textwrap import indent
from typing import Any

from ntkstop.cli.request import Request, output_count
from ntkstop.networks import LAYERS
from ntkstop.tables.table import Table
from ntkstop.width.advice import WidthAdvice
from ntkstop.width.descent import network_options

_DEFINITIONS = Template('''\
import sys

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from ntkstop import NTKEarlyStopping, read_table
$imports

class Model(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = $network

    def forward(self, x):
        return self.net(x).reshape(len(x), -1)

    def training_step(self, batch):
        x, y = batch
        return nn.functional.$loss

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=1e-3)


def predict(path, saved="model.pt"):
    """$predicts for each row of a file, which need not have the target."""
    stored = torch.load(saved)
    model = Model().eval()
    model.load_state_dict(stored["weights"])
    with torch.no_grad():
        return stored["table"].restore(model(stored["table"].transform(path)))
''')
_TRAINING = Template("""\
table = $table
torch.manual_seed($seed)
model = Model()
loader = DataLoader(TensorDataset(table.x, table.y), batch_size=64, shuffle=True)
stop = NTKEarlyStopping($options)
trainer = pl.Trainer(
    max_epochs=1000, callbacks=[stop], devices=1, logger=False, enable_checkpointing=False
)
trainer.fit(model, loader)
torch.save({"weights": model.state_dict(), "table": table}, "model.pt")
""")
_ERRORS = Template("""\
report = stop.report
print(f"ntkstop: {'stopped at' if report.stopped else 'ran to'} step {report.step}.", end="")
if report.left_out_predictions is not None:
    _, targets, outputs = report.left_out_predictions
    squares = (table.restore(outputs) - table.restore(targets)).square().mean(0).reshape(-1)
    for name, mse in zip($targets, squares.tolist()):
        print(f" Estimated test MSE {mse:.3g} (RMSE {mse**0.5:.3g}), in units of {name}.", end="")
print()
""")
_COMMAND = Template("""\
if __name__ == "__main__":
    if len(sys.argv) > 1:  # python train.py new.csv predicts with the saved model
        print(*$predictions, sep="\\n")
    else:
        train()
""")


def _call(function: str, *arguments: Any, **options: Any) -> str:
    named = [f"{name}={value!r}" for name, value in options.items() if value is not None]
    return f"{function}({', '.join([*map(repr, arguments), *named])})"


def program(request: Request, table: Table, advice: WidthAdvice) -> str:
    reading = request.reading | {"target": table.target}
    is_piped = not Path(request.file).is_file()
    if is_piped:
        load = _call("read_table", **reading).replace("(", "(path, ", 1)
    else:
        load = _call("read_table", str(Path(request.file).resolve()), **reading)
    if request.trains_with_adam:
        definitions, training = _with_adam(request, table, advice.width, load)
    elif request.model == "net":
        definitions, training = _by_descent(request, table, advice, load)
    else:
        definitions, training = _on_random_features(request, table, load)
    if is_piped:  # the data is gone by now, so the reader has to name a file
        return f"{definitions}\n\ndef train(path):\n{indent(training, '    ')}"
    command = 'if __name__ == "__main__":\n    train()\n'
    if request.trains_with_adam:
        values = ".squeeze(1).tolist()" if table.classes is None else ""
        command = _COMMAND.substitute(predictions=f"predict(sys.argv[1]){values}")
    return f"{definitions}\n\ndef train():\n{indent(training, '    ')}\n\n{command}"


def _with_adam(request: Request, table: Table, width: int, load: str) -> tuple[str, str]:
    inputs = table.x.shape[1]
    outputs = output_count(table)
    imports = ""
    if request.is_users_model:
        module, _, name = request.model.partition(":")
        imports = f"import {module}\n"
        network = f"{module}.{name}({inputs}, {width}, {outputs})"
    else:
        activation = f"nn.{LAYERS[request.activation].__name__}()"
        layers = [f"nn.Linear({inputs}, {width})", activation, f"nn.Linear({width}, {width})"]
        layers += [activation, f"nn.Linear({width}, {outputs})"]
        network = (
            "nn.Sequential(\n" + "".join(f"{'':12}{layer},\n" for layer in layers) + f"{'':8})"
        )
    is_regression = table.classes is None
    definitions = _DEFINITIONS.substitute(
        imports=imports,
        network=network,
        loss="mse_loss(self(x), y)" if is_regression else "cross_entropy(self(x), y)",
        predicts="The target, in its own units," if is_regression else "The name of the class",
    )
    # The callback's own closing line would be about the standardized target.
    options = ["verbose=False"] if is_regression else []
    if (noise_variance := request.noise_variance(table)) is not None:
        options.insert(0, f"noise_variance={noise_variance:.6g}")
    if table.groups is not None:
        options.append("groups=table.groups")
    training = _TRAINING.substitute(table=load, seed=request.seed, options=", ".join(options))
    if is_regression:
        targets = [table.target] if isinstance(table.target, str) else table.target
        training += _ERRORS.substitute(targets=repr(targets))
    return definitions, training


def _by_descent(request: Request, table: Table, advice: WidthAdvice, load: str) -> tuple[str, str]:
    options = network_options(request.rule, request.activation, request.seed)
    definitions = [
        "import torch",
        "from ntkstop import TwoLayerNet, read_table",
        f"model = {_call('TwoLayerNet', table.x.shape[1], advice.width, **options)}",
        f"optimizer = torch.optim.SGD(model.parameters(), lr={advice.learning_rate:.6g})\n",
    ]
    training = [
        f"table = {load}",
        f"for _ in range({advice.steps}):",
        "    optimizer.zero_grad()",
        "    torch.nn.functional.mse_loss(model(table.x), table.y).backward()",
        "    optimizer.step()\n",
    ]
    return "\n".join(definitions), "\n".join(training)


def _on_random_features(request: Request, table: Table, load: str) -> tuple[str, str]:
    regressor = _call(
        "RandomFeatureRegressor",
        gamma=request.gamma,
        noise_variance=request.noise_variance(table),
        rule=request.rule,
        max_features=request.max_width,
        refine=request.refine,
        random_state=request.seed,
    )
    imports = "from ntkstop import read_table\nfrom ntkstop.sklearn import RandomFeatureRegressor"
    groups = "" if table.groups is None else ", table.groups"
    fit = f"model.fit(table.x.numpy(), table.y.numpy().ravel(){groups})"
    return f"{imports}\nmodel = {regressor}\n", f"table = {load}\n{fit}\n"
