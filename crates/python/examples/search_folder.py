"""Index a folder of text files with all-MiniLM-L6-v2, and answer a question about them.

It prints a page of the best files, each with its best passages and their matching words, and
counts those passages by folder. It needs `pip install huggingface-hub onnxruntime tokenizers`.
"""

import argparse
import re
import textwrap
from pathlib import Path

import calicodb
from minilm import embed

SUFFIXES = (".txt", ".md", ".rst")
FILES_PER_PAGE = 3
PASSAGE_LENGTH = 600


def passages_of(file: Path) -> list[str]:
    paragraphs = re.split(r"\n\s*\n", file.read_text("utf-8-sig", errors="replace"))
    return [part for one in paragraphs for part in textwrap.wrap(one, PASSAGE_LENGTH)]


def index(db: calicodb.Database, passages: calicodb.Collection, folder: Path) -> None:
    """Brings the passages up to date. A crash leaves each file's old ones or its new ones."""
    files = [file for file in folder.rglob("*") if file.suffix in SUFFIXES and file.is_file()]
    names = {file.relative_to(folder).as_posix(): file for file in files}
    for name in passages.facets("file", limit=65_536).keys() - names.keys():
        passages.delete(where={"file": name})
    for name, file in names.items():
        about = {"file": name, "folder": str(Path(name).parent), "changed": file.stat().st_mtime}
        if passages.count(about) == 0:
            texts = passages_of(file)
            ids = [f"{name}#{number}" for number in range(len(texts))]
            with db.batch() as batch:
                batch.delete(passages, where={"file": name})
                batch.add(passages, ids, metadata=[about] * len(texts), texts=texts)


def marked(hit: calicodb.Hit) -> str:
    text = hit.text or ""
    for start, end in reversed(hit.highlights or []):
        text = f"{text[:start]}[{text[start:end]}]{text[end:]}"
    return text


def answer(passages: calicodb.Collection, question: str, page: int) -> None:
    hits = passages.query(
        text=question,
        k=FILES_PER_PAGE,
        offset=(page - 1) * FILES_PER_PAGE,
        group_by="file",
        per_group=2,
        highlight=True,
    )
    print(f"Page {page}")
    for hit in hits:
        print(f"{hit.score:.2f}  {hit.id}\n      {marked(hit)}")
    print(
        "Passages with any of the words:", passages.facets("folder", {"$text": {"$any": question}})
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("question")
    parser.add_argument("--page", type=int, default=1)
    parser.add_argument("--db", type=Path, help="keep the index here, and embed only what changes")
    args = parser.parse_args()
    if not args.folder.is_dir() or args.page < 1:
        parser.error("give a folder, and a page from 1 on")
    with calicodb.open(args.db) as db:
        passages = db.create_collection(
            "passages", 384, "cosine", id_type="str", language="english", embed=embed, exist_ok=True
        )
        index(db, passages, args.folder)
        answer(passages, args.question, args.page)


if __name__ == "__main__":
    main()
