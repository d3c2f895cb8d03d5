"""Embed a few texts with all-MiniLM-L6-v2, store them, and ask by meaning, by words and by both.

It needs `pip install huggingface-hub onnxruntime tokenizers`, and downloads the model (90 MB).
"""

import calicodb
from minilm import embed, embed_one

NOTES = {
    "space": ("The server stopped because no room was left on its drive.", 2024),
    "e28": ("Error E28 is logged when a write fails.", 2024),
    "old": ("Delete old backups when the disk is full.", 2019),
    "moon": ("The full moon looked like a silver disk.", 2023),
    "bread": ("Bake the bread in a cast iron pot.", 2024),
}


def show(title: str, hits: list[calicodb.Hit]) -> None:
    print(title)
    for hit in hits:
        print(f"  {hit.score:5.2f}  {hit.id:<6} {hit.text}")


# With a path, such as "notes.db", the database would last.
with calicodb.open() as db:
    docs = db.create_collection("notes", 384, "cosine", id_type="str", language="english")
    docs.add(
        list(NOTES),
        embed([text for text, _ in NOTES.values()]),
        metadata=[{"year": year} for _, year in NOTES.values()],
        texts=[text for text, _ in NOTES.values()],
    )

    question, recent = "out of storage space, E28", {"year": {"$gte": 2020}}
    show("By meaning", docs.query(embed_one(question), k=2, where=recent))
    show("By words", docs.query(text=question, k=2, where=recent))
    show("By both", docs.query(embed_one(question), text=question, k=2, where=recent))
