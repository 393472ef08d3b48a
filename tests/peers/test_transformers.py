"""The front end for transformers' own Trainer, on a tiny BERT."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import accelerate
import peft
import pytest
import torch
import transformers
from torch.nn import functional as F
from transformers import trainer_pt_utils

import ntkstop
from ntkstop.runtime import frameworks
from ntkstop.transformers import NTKEarlyStopping
from tests.project import delivered_check, same_weights

_DRAWS = torch.Generator().manual_seed(0)
IDS = torch.randint(8, (96, 6), generator=_DRAWS)
LABELS = (IDS < 4).float().mean(1) * 4 - 2 + 0.5 * torch.randn(96, generator=_DRAWS)


@pytest.fixture(autouse=True)
def own_precision(monkeypatch):
    """Version 4 leaves a run's precision in the environment, for all later runs."""
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "no")


def bert(labels=1):
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 2}
    config = transformers.BertConfig(
        vocab_size=8, num_attention_heads=2, num_labels=labels, **sizes
    )
    return transformers.BertForSequenceClassification(config)


def train(
    callbacks,
    model=None,
    kind=transformers.Trainer,
    resume=None,
    labels=LABELS,
    own=None,
    **options,
):
    defaults = {
        "num_train_epochs": 60,
        "learning_rate": 5e-3,
        "lr_scheduler_type": "constant",
        "per_device_train_batch_size": 16,
        "save_strategy": "no",
        "disable_tqdm": True,
    }
    arguments = transformers.TrainingArguments("out", use_cpu=True, **defaults | options)
    rows = [{"input_ids": ids, "labels": y} for ids, y in zip(IDS, labels, strict=True)]
    trainer = kind(model or bert(), arguments, train_dataset=rows, callbacks=callbacks, **own or {})
    trainer.train(resume)
    return trainer


def mse(model, labels=LABELS):
    return F.mse_loss(model.eval()(input_ids=IDS).logits[:, 0].float(), labels).item()


def with_lora():
    return peft.get_peft_model(bert(), peft.LoraConfig(task_type="SEQ_CLS", lora_dropout=0.1))


def checkpointing(reentrant):
    arguments = {"use_reentrant": reentrant}
    return {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": arguments}


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (bert, {}),
        (bert, {"gradient_accumulation_steps": 2, "per_device_train_batch_size": 8}),
        (bert, {"bf16": True}),
        (bert, checkpointing(True)),
        (bert, checkpointing(False)),
        (with_lora, {"learning_rate": 2e-2}),
    ],
)
def test_it_stops_and_training_is_undisturbed(build, options, capsys):
    # The adapters alone cannot overfit these rows, so nothing but a known σ² would stop them.
    stop = NTKEarlyStopping(0.4 if build is with_lora else None, average=False)
    trainer = train([stop], build(), **options)
    report = stop.report
    assert (report.status, report.step) == ("criterion", trainer.state.global_step)
    assert f"step {report.step}, in epoch {-(-report.step // 6)}" in capsys.readouterr().out
    assert delivered_check(report).training_mse == pytest.approx(mse(trainer.model), rel=0.02)
    assert len(report.worst_rows(100)) == 96
    assert trainer.state.log_history[-1]["ntk/ratio"] <= 1
    assert same_weights(
        trainer.model, train([], build(), max_steps=report.delivered_step, **options).model
    )


@pytest.mark.parametrize("limit", [-1, 7])
def test_save_model_writes_the_average(limit):
    trainer = train([stop := NTKEarlyStopping(average=True)], max_steps=limit)
    trainer.save_model("saved")
    saved = transformers.BertForSequenceClassification.from_pretrained("saved")
    assert stop.report.stopped == (limit < 0)
    assert same_weights(saved, trainer.model)
    assert not same_weights(saved, train([], max_steps=stop.report.step).model)


def test_it_resumes_and_a_stopped_run_trains_no_further():
    whole, resumed, again = (NTKEarlyStopping(average=True) for _ in range(3))
    saving = {"save_strategy": "steps", "save_steps": 12}
    model = train([whole], **saving).model
    train([again], after := bert(), resume=whole.checkpoint_path)
    assert again.report == whole.report
    assert same_weights(after, model)
    train([resumed], resume="out/checkpoint-12")
    assert resumed.report.stopped
    assert resumed.report.history[:2] == whole.report.history[:2]
    assert resumed.report.estimated_mse == pytest.approx(whole.report.estimated_mse, rel=0.2)


class Scaling(transformers.Trainer):
    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        self.log({"seen": 1.0})
        return F.l1_loss(model(input_ids=inputs["input_ids"]).logits[:, 0], 3 * inputs["labels"])


def scaling(outputs, labels, num_items_in_batch):
    return (outputs.logits[:, 0] - 3 * labels).square().sum() / num_items_in_batch


@pytest.mark.parametrize("way", [{"kind": Scaling}, {"own": {"compute_loss_func": scaling}}])
def test_a_custom_loss_is_the_one_that_is_judged(way):
    trainer = train([stop := NTKEarlyStopping()], max_steps=6, **way)
    assert stop.report.history[-1].training_mse == pytest.approx(mse(trainer.model, 3 * LABELS))
    assert sum("seen" in entry for entry in trainer.state.log_history) == 6 * ("kind" in way)


def test_a_sequence_classifier():
    labels = torch.bucketize(LABELS, torch.tensor([-0.5, 0.5]))
    model = train([stop := NTKEarlyStopping()], bert(3), labels=labels).model.eval()
    brier = (F.one_hot(labels) - model(input_ids=IDS).logits.softmax(1)).square().sum(1).mean()
    assert stop.report.stopped
    assert stop.report.history[-1].training_mse == pytest.approx(brier.item(), rel=1e-3)


EVALUATED = {
    "eval_dataset": [{"input_ids": i, "labels": y} for i, y in zip(IDS, -LABELS, strict=True)]
}


@pytest.mark.parametrize(
    "options", [{}, {"label_smoothing_factor": 0.2}, {"gradient_accumulation_steps": 2}]
)
def test_the_estimated_loss_is_that_of_evaluation(options):
    labels = (torch.arange(96) % 3).roll(1).where(LABELS < 0, 0)
    rows = [{"input_ids": i, "labels": y} for i, y in zip(IDS, labels, strict=True)]
    trainer = train([stop := NTKEarlyStopping()], bert(3), labels=labels, max_steps=3, **options)
    assert 0.98 < stop.report.estimated_loss / trainer.evaluate(rows)["eval_loss"] < 1.1


def test_logs_reach_tensorboard_and_no_dictionary_that_the_trainer_reads():
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    trainer = train([stop := NTKEarlyStopping()], own=EVALUATED, report_to=["tensorboard"])
    events = EventAccumulator(str(next(Path().rglob("events.out*")))).Reload()
    logged = [(event.step, event.value) for event in events.Scalars("train/ntk/ratio")]
    assert logged == [(check.step, pytest.approx(check.ratio)) for check in stop.report.history]
    assert not [key for key in trainer.evaluate() if "ntk" in key]


@pytest.mark.parametrize("limit", [-1, 14])
def test_the_best_model_at_the_end_stands_with_a_doubt(limit):
    options = {"eval_strategy": "epoch", "save_strategy": "epoch", "load_best_model_at_end": True}
    with pytest.warns(UserWarning, match="loads its own best weights"):
        trainer = train([NTKEarlyStopping(average=True)], own=EVALUATED, max_steps=limit, **options)
    assert trainer.evaluate()["eval_loss"] == pytest.approx(trainer.state.best_metric)


@pytest.mark.skipif(transformers.__version__.startswith("4.46"), reason="new in 4.47")
@pytest.mark.parametrize("evaluation", ["epoch", "steps"])
def test_the_stop_is_saved_when_only_the_best_are(evaluation):
    options = {"eval_strategy": evaluation, "eval_steps": 1, "metric_for_best_model": "loss"}
    trainer = train(
        [stop := NTKEarlyStopping(average=True)], own=EVALUATED, save_strategy="best", **options
    )
    assert same_weights(type(trainer.model).from_pretrained(stop.checkpoint_path), trainer.model)
    assert Path(stop.checkpoint_path, "ntkstop.pt").exists()


def test_a_run_that_reached_its_limit_goes_on_from_its_own_weights():
    train([stop := NTKEarlyStopping(1e-4, average=True)], max_steps=12, save_strategy="epoch")
    stops = [NTKEarlyStopping(1e-4, average=True) for _ in range(2)]
    resumed = train(stops[:1], max_steps=18, resume=stop.checkpoint_path).model
    assert same_weights(resumed, train(stops[1:], max_steps=18).model)


def test_supervised_fine_tuning_of_a_language_model_with_its_defaults():
    trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
    from tokenizers import Tokenizer, models

    words = Tokenizer(models.WordLevel({str(i): i for i in range(16)}, "0"))
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=words, eos_token="0")
    # Each token is the last plus 1, 2 or 3, so no model gets below a loss of log 3.
    texts = torch.randint(1, 4, (96, 8)).cumsum(1) % 16

    def trained(callbacks, steps):
        transformers.set_seed(0)
        sizes = {"hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 1}
        config = transformers.LlamaConfig(vocab_size=16, num_attention_heads=2, **sizes)
        options = {"learning_rate": 1e-2, "lr_scheduler_type": "constant", "max_steps": steps}
        arguments = trl.SFTConfig("out", use_cpu=True, disable_tqdm=True, **options)
        rows = datasets.Dataset.from_dict({"input_ids": texts.tolist()})
        model = transformers.LlamaForCausalLM(config)
        trainer = trl.SFTTrainer(model, arguments, None, rows, None, tokenizer, callbacks=callbacks)
        trainer.train()
        return trainer

    trainer = trained([stop := NTKEarlyStopping()], 800)
    plain = trained([], stop.report.step)
    assert stop.report.stopped
    assert trainer.model(texts, labels=texts).loss < 1.2
    assert same_weights(trained([NTKEarlyStopping(average=False)], 30).model, trained([], 30).model)
    assert [e.get("num_tokens") for e in trainer.state.log_history] == [
        e.get("num_tokens") for e in plain.state.log_history
    ]


def test_the_lightning_callback_names_the_right_one():
    with pytest.raises(TypeError, match="ntkstop.transformers.NTKEarlyStopping"):
        train([ntkstop.NTKEarlyStopping()])


def test_two_ranks_share_the_rows_and_stop_together():
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    place = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [*launcher, *place, __file__], env=environment, capture_output=True, text=True, timeout=240
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("ntkstop: stopped") == 1
    first, second = (json.loads(Path(f"rank{rank}.json").read_text()) for rank in (0, 1))
    assert first == second
    assert (first["ranks"], first["rows"], first["reported"]) == (2, 96, first["trained"])


if __name__ == "__main__":
    trainer = train([stop := NTKEarlyStopping()], ddp_backend="gloo")
    seen = {"ranks": trainer.args.world_size, "rows": len(stop.report.worst_rows(999))}
    seen |= {"reported": stop.report.step, "trained": trainer.state.global_step}
    Path(f"rank{trainer.args.process_index}.json").write_text(json.dumps(seen))


def test_what_we_assume_of_the_insides_of_transformers_and_accelerate():
    arguments = transformers.TrainingArguments("out", use_cpu=True, report_to=[])
    arguments._n_gpu = 2
    with frameworks.on_one_gpu(arguments):
        assert arguments.n_gpu == 1
    assert arguments.n_gpu == 2
    loader = torch.utils.data.DataLoader(range(4), 2)
    prepared = accelerate.Accelerator(cpu=True).prepare(loader)
    assert type(frameworks.unprepared(prepared)) is torch.utils.data.DataLoader
    assert frameworks.unprepared(prepared).dataset is loader.dataset


@pytest.mark.skipif(
    not hasattr(transformers.TrainingArguments, "enable_jit_checkpoint"), reason="old"
)
def test_a_checkpoint_on_preemption_has_our_state():
    class Preempted(transformers.Trainer):
        def training_step(self, *arguments, **options):
            if self.state.global_step == 14:
                signal.raise_signal(signal.SIGTERM)
                time.sleep(4)  # the Trainer waits three seconds for a SIGKILL
            return super().training_step(*arguments, **options)

    handler = signal.getsignal(signal.SIGTERM)
    try:
        train([NTKEarlyStopping(c=1e-6)], kind=Preempted, enable_jit_checkpoint=True)
    finally:
        signal.signal(signal.SIGTERM, handler)
    (folder,) = Path("out").glob("checkpoint-*")
    stop = NTKEarlyStopping(c=1e-6)
    train([stop], resume=str(folder), num_train_epochs=4)
    assert stop.report.history[0].step == 6


def test_the_weights_at_our_stop_are_among_the_trainers_candidates():
    stop = NTKEarlyStopping()
    rows = [{"input_ids": ids, "labels": y} for ids, y in zip(IDS, LABELS, strict=True)]
    rarely = {
        "eval_strategy": "steps",
        "save_strategy": "steps",
        "eval_steps": 1000,
        "save_steps": 1000,
    }
    trainer = train([stop], own={"eval_dataset": rows}, load_best_model_at_end=True, **rarely)
    assert Path(trainer.state.best_model_checkpoint).name == f"checkpoint-{stop.report.step}"
    assert delivered_check(stop.report).training_mse == pytest.approx(mse(trainer.model), rel=1e-4)


@pytest.mark.skipif(not hasattr(trainer_pt_utils, "BatchRebalanceSampler"), reason="old")
def test_a_rebalancing_sampler_gives_each_row_once():
    stop = NTKEarlyStopping()
    train(
        [stop],
        num_train_epochs=1,
        train_sampling_strategy="batch_rebalance",
        gradient_accumulation_steps=2,
    )
    assert stop.report.left_out_predictions.indices.tolist() == list(range(96))
