"""Search a few documents by meaning, with a filter on their metadata.

`embed` counts letter trigrams so that the example needs no model. Put yours in its place.
"""

import tempfile
import zlib

import calicodb
import numpy as np
from numpy.typing import NDArray

DIM = 384
DOCUMENTS = {
    "bread-2019": ("How to bake sourdough bread", 2019),
    "bread-2024": ("Baking bread in a cast iron pot", 2024),
    "bikes-2023": ("Repairing a bicycle chain", 2023),
    "disks-2024": ("Why databases sync their logs", 2024),
}


def embed(text: str) -> NDArray[np.float32]:
    buckets = [zlib.crc32(text[at : at + 3].lower().encode()) % DIM for at in range(len(text))]
    return np.bincount(buckets, minlength=DIM).astype(np.float32)


with tempfile.TemporaryDirectory() as folder, calicodb.open(folder) as db:
    docs = db.create_collection("docs", dim=DIM, metric="cosine", id_type="str")
    docs.add(
        list(DOCUMENTS),
        [embed(text) for text, _ in DOCUMENTS.values()],
        metadata=[{"text": text, "year": year} for text, year in DOCUMENTS.values()],
    )

    ids, distances = docs.search(embed("bake bread"), k=2, where={"year": {"$gte": 2020}})
    for name, distance in zip(ids, distances, strict=True):
        print(f"{distance:.2f}  {name}  {DOCUMENTS[name][0]}")
