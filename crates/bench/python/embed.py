"""Sentence embeddings from all-MiniLM-L6-v2, which is downloaded from Hugging Face."""

import itertools

import numpy as np
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from onnxruntime import InferenceSession
from tokenizers import Tokenizer, Truncation

MODEL, DIM = "Xenova/all-MiniLM-L6-v2", 384
MAX_TOKENS = 24
TOKENS_AT_ONCE = 512


def embed(texts: list[str], max_tokens: int = MAX_TOKENS) -> NDArray[np.float32]:
    """A vector of length one for each text."""
    model = InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
    tokenizer.padding = None
    tokenizer.truncation = Truncation(max_length=max_tokens)
    tokens = [encoding.ids for encoding in tokenizer.compile().encode_batch(texts)]

    vectors = np.empty((len(texts), DIM), np.float32)
    # Texts of one length go together, so that none needs padding.
    by_length = sorted(range(len(texts)), key=lambda row: len(tokens[row]))
    for length, group in itertools.groupby(by_length, key=lambda row: len(tokens[row])):
        rows, step = list(group), TOKENS_AT_ONCE // length
        for first in range(0, len(rows), step):
            some = rows[first : first + step]
            ids = np.array([tokens[row] for row in some], np.int64)
            inputs = {
                "input_ids": ids,
                "attention_mask": np.ones_like(ids),
                "token_type_ids": np.zeros_like(ids),
            }
            vectors[some] = model.run(None, inputs)[0].mean(1)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors
