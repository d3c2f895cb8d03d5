"""The last hidden state of each token in DistilBERT, which is downloaded from Hugging Face."""

import itertools

import numpy as np
import torch
from numpy.typing import NDArray
from transformers import AutoModel, AutoTokenizer

MODEL, DIM = "distilbert/distilbert-base-uncased", 768
TOKENS_AT_ONCE = 2048


def token_states(sentences: list[str], count: int) -> NDArray[np.float32]:
    """A vector for each of the first `count` tokens, without those that mark a sentence's ends."""
    model = AutoModel.from_pretrained(MODEL).eval()
    tokens = AutoTokenizer.from_pretrained(MODEL)(sentences)["input_ids"]
    starts = [0, *itertools.accumulate(len(ids) - 2 for ids in tokens)]
    if starts[-1] < count:
        raise SystemExit(f"the sentences have {starts[-1]} tokens; ask for fewer --rows")
    needed = [row for row in range(len(tokens)) if starts[row] < count]

    states = np.empty((starts[len(needed)], DIM), np.float32)
    # Sentences of one length go together, so that none needs padding.
    by_length = sorted(needed, key=lambda row: len(tokens[row]))
    for length, group in itertools.groupby(by_length, key=lambda row: len(tokens[row])):
        rows, step = list(group), TOKENS_AT_ONCE // length
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            with torch.inference_mode():
                output = model(torch.tensor([tokens[row] for row in some])).last_hidden_state
            for row, sentence in zip(some, output.numpy(), strict=True):
                states[starts[row] : starts[row + 1]] = sentence[1:-1]
    return states[:count]
