"""The examples' embedding model, all-MiniLM-L6-v2. It is downloaded on first use (90 MB)."""

import numpy as np
from huggingface_hub import hf_hub_download
from numpy.typing import NDArray
from onnxruntime import InferenceSession
from tokenizers import Tokenizer

MODEL = "Xenova/all-MiniLM-L6-v2"
MAX_TOKENS = 256

model = InferenceSession(hf_hub_download(MODEL, "onnx/model.onnx"))
tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json"))
# Tokenizers 1.0 has to be compiled before it encodes.
encoder = tokenizer.compile() if hasattr(tokenizer, "compile") else tokenizer


def embed_one(text: str) -> NDArray[np.float32]:
    """The mean of the model's states for the text's tokens. Padding is token 0."""
    ids = np.array([[token for token in encoder.encode(text).ids if token][:MAX_TOKENS]], np.int64)
    inputs = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
    return np.asarray(model.run(None, inputs)[0][0].mean(0), np.float32)


def embed(texts: list[str]) -> list[NDArray[np.float32]]:
    return [embed_one(text) for text in texts]
