"""The model that a job has learnt, in its checkpoint."""

import contextlib
from pathlib import Path
from typing import Any

from tiemb_jax._errors import InputError, log
from tiemb_jax._files.fingerprint import fingerprint
from tiemb_jax._files.model_file import load_model, save_model
from tiemb_jax._files.text import PathLike
from tiemb_jax._models.model import Model
from tiemb_jax._models.validate import checked
from tiemb_jax._pipeline.checkpoint import FORMAT, LEARNT, STATE, header_of


class KeptModel:
    """That of an input with some digest, and of all `settings` that the learning depends on.

    Earlier formats did not keep it, but the command saved it `beside` its table.
    """

    def __init__(
        self, folder: PathLike, digest: str, settings: Any = None, beside: Path | None = None
    ) -> None:
        self.folder, self.digest, self.beside = Path(folder), digest, beside
        self.path = self.folder / LEARNT.replace("*", fingerprint((digest, settings)))

    def load(self) -> Model | None:
        """The model that the job began with, unless it has yet to be learnt."""
        if self.path.is_file():
            return load_model(self.path)
        header = header_of(self.folder)
        if header.get("format", FORMAT) >= FORMAT or header["identity"]["input"] != self.digest:
            return None
        with contextlib.suppress(InputError):
            model = None if self.beside is None else load_model(self.beside)
            if model is not None and fingerprint(checked(model)) == header["identity"]["model"]:
                return self.save(model)
        log.warning(f"The earlier release that began {self.folder} kept no model. Starting again.")
        (self.folder / STATE).unlink()
        return None

    def save(self, model: Model) -> Model:
        """Keep a model, and give it as a later `load` will."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot keep a checkpoint in {self.folder}: {error.strerror}. Name a folder."
            ) from None
        save_model(model, self.path)
        return load_model(self.path)
