"""A GIN on solubilities (J. Huuskonen). Needs `pip install torch_geometric datamol`."""

import datamol
import lightning.pytorch as pl
import torch
from torch import nn
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GIN, global_add_pool
from torch_geometric.utils import from_smiles

import ntkstop


class Solubility(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.atoms = nn.Embedding(4 * 119, 64)
        self.body, self.head = GIN(64, 64, num_layers=3), nn.Linear(64, 1)

    def predict(self, graphs):
        nodes = self.body(self.atoms(graphs.x).sum(1), graphs.edge_index)
        return self.head(global_add_pool(nodes, graphs.batch, len(graphs.y)) / 10)[:, 0]

    def training_step(self, graphs):
        return nn.functional.mse_loss(self.predict(graphs), graphs.y)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 1e-3)


def graph(smiles, solubility):
    """Each atom has four codes: element, chirality, degree and charge."""
    molecule = from_smiles(smiles)
    codes = molecule.x[:, :4] + 119 * torch.arange(4)
    return Data(codes, molecule.edge_index, y=torch.tensor(solubility))


pl.seed_everything(0)
frame = datamol.data.solubility().sample(700)
graphs = list(map(graph, frame.smiles, frame.SOL))
# The test graphs only score the result; the callback never sees them.
train, test = graphs[:400], Batch.from_data_list(graphs[400:])

model, stop = Solubility(), ntkstop.NTKEarlyStopping()
trainer = pl.Trainer(max_epochs=500, callbacks=[stop], logger=False, enable_checkpointing=False)
trainer.fit(model, DataLoader(train, batch_size=32, shuffle=True))

test_rmse = nn.functional.mse_loss(model.predict(test), test.y).sqrt().item()
print(f"Test RMSE {test_rmse:.2f}; expected {stop.report.estimated_mse**0.5:.2f}")
print(f"Nine in ten errors should be below {stop.report.error_bound(0.9):.2f}")
