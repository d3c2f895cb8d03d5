"""A web application whose workers share one database, with no server besides.

NOTES_DB=notes.db uvicorn --app-dir crates/python/examples web_app:app --workers 4
curl -X PUT localhost:8000/notes/first -d 'The kettle is on'
curl 'localhost:8000/search?words=kettle'
"""

import contextlib
import os
from collections.abc import AsyncIterator

import calicodb
from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route


@contextlib.asynccontextmanager
async def lifespan(_: Starlette) -> AsyncIterator[dict[str, calicodb.Collection]]:
    # The first worker to get here holds the database. If it ends, another takes over.
    with calicodb.open(os.environ.get("NOTES_DB", "notes.db")) as db:
        yield {"notes": db.create_collection("notes", id_type="str", exist_ok=True)}


async def save(request: Request) -> JSONResponse:
    name, text = request.path_params["name"], (await request.body()).decode()
    await run_in_threadpool(request.state.notes.add, [name], texts=[text])
    return JSONResponse({"worker": os.getpid()})


def search(request: Request) -> JSONResponse:
    hits = request.state.notes.query(text=request.query_params["words"], k=10)
    return JSONResponse({"worker": os.getpid(), "notes": {hit.id: hit.text for hit in hits}})


routes = [Route("/notes/{name}", save, methods=["PUT"]), Route("/search", search)]
app = Starlette(routes=routes, lifespan=lifespan)
