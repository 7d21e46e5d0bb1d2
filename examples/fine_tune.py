"""Fine-tunes a language model under Hugging Face's Trainer, with and without bounds.

The bounds hold the probabilities of some answers within 2% of where they were. The training text is
a made-up ferry timetable. It needs `pip install transformers accelerate`.
"""

import argparse
import random
import tempfile

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

import psqp_dist as psqp

BAND = 0.02  # of the logarithm
ANSWERS = {
    "The Eiffel Tower is in": " Paris",
    "The days are Monday, Tuesday,": " Wednesday",
    "She counted one, two, three,": " four",
    "He lives in New": " York",
    "The President of the United": " States",
    "They came from north and": " south",
    "The train leaves at": " the",
    "Thank you very": " much",
}


def timetable(count):
    pick = random.Random(0).choice
    places, days = ["Gull Rock", "New Haven", "North Quay"], ["Monday", "Friday", "Sunday"]
    return [
        f"The ferry from {pick(places)} leaves at {pick(range(6, 12))} on {pick(days)}, and is in "
        f"{pick(places)} by {pick(['noon', 'dusk'])}."
        for _ in range(count)
    ]


def log_probabilities(net, points):
    """The prompts are padded on the right, which the earlier tokens cannot see."""
    ids, last, answer = points
    logits = net(ids).logits[torch.arange(len(ids)), last]
    return logits.log_softmax(1).gather(1, answer[:, None])


def fine_tune(name, steps, bounded):
    torch.manual_seed(0)
    model, tokenizer = (
        AutoModelForCausalLM.from_pretrained(name),
        AutoTokenizer.from_pretrained(name),
    )
    tokenizer.pad_token, tokenizer.padding_side = tokenizer.eos_token, "right"

    def batch(lines):
        found = tokenizer(lines, padding=True, return_tensors="pt")
        return {**found, "labels": found.input_ids.masked_fill(found.attention_mask == 0, -100)}

    prompts = batch(list(ANSWERS))
    answers = torch.tensor([tokenizer.encode(answer)[0] for answer in ANSWERS.values()])
    points = prompts["input_ids"], prompts["attention_mask"].sum(1) - 1, answers
    held = psqp.PointConstraints(model, log_probabilities, points)
    start = held().detach()
    optimizer = torch.optim.AdamW(model.parameters(), 1e-4, weight_decay=0)
    if bounded:
        bounds = psqp.Bounded(held, start - BAND, start + BAND)
        optimizer = psqp.SQPAdam(model.parameters(), bounds, 1e-4, eps=1e-16, normal_step="full")

    text = timetable(4 * steps + 16)
    with tempfile.TemporaryDirectory() as folder:
        options = TrainingArguments(
            folder, per_device_train_batch_size=4, max_steps=steps, save_strategy="no", report_to=[]
        )
        trainer = Trainer(model, options, batch, text[16:], optimizers=(optimizer, None))
        trainer.train()
        if bounded:
            optimizer.restore(1e-5)
        loss = trainer.evaluate(text[:16])["eval_loss"]
    return loss, (held().detach().cpu() - start).abs().max().item()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="a name or a folder")
    parser.add_argument("--steps", type=int, default=20)
    args = parser.parse_args()
    found = {
        kind: fine_tune(args.model, args.steps, kind == "bounded") for kind in ("plain", "bounded")
    }
    for kind, (loss, drift) in found.items():
        print(f"{kind}_loss {loss:.3f}\n{kind}_drift {drift:.5f}")
