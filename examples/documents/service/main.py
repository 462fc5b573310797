"""The application, which Uvicorn serves."""

import logging

from attrium import AttriumError
from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from sqlalchemy.exc import DataError, NoResultFound

from . import administration, documents, sharing

app = FastAPI(title="Documents")
app.include_router(documents.router)
app.include_router(sharing.router)
app.include_router(administration.router)


@app.exception_handler(AttriumError)
def unavailable(_request: Request, error: AttriumError) -> JSONResponse:
    logging.getLogger(__name__).warning("answering 503: %s", error)
    return JSONResponse({"detail": "Authorization is unavailable"}, 503)


@app.exception_handler(NoResultFound)
def not_found(_request: Request, _error: NoResultFound) -> JSONResponse:
    return JSONResponse({"detail": "Not Found"}, 404)


@app.exception_handler(DataError)
def does_not_fit(_request: Request, _error: DataError) -> JSONResponse:
    return JSONResponse({"detail": "A value does not fit its column"}, 422)
