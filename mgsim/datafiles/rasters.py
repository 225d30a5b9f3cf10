"""Arrays and images that are to be stretched over a grid."""

from pathlib import Path
from typing import Any

import numpy as np

from mgsim.datafiles.files import DataError

ARRAY_SUFFIXES = (".npy", ".h5", ".hdf5", ".hdf")
MOST_VALUES = 1 << 27  # every rank holds them all


def read_array(path: Path, dataset: str | None, name: str) -> np.ndarray:
    """Unless a `dataset` is given, that of an HDF5 file is its only one, or the one so named."""
    try:
        if path.suffix.lower() == ".npy":
            return _checked(path, np.load(path, mmap_mode="r", allow_pickle=False))
        import h5py

        with h5py.File(path, "r") as file:
            return _checked(path, _dataset(path, file, dataset, name))
    except DataError:
        raise
    except (OSError, ValueError, EOFError, KeyError, RuntimeError, AttributeError) as error:
        raise DataError(f"{path} cannot be read: {error}. Give a .npy or HDF5 file") from None


def read_image(path: Path) -> np.ndarray:
    """Brightness from 0 to 1. The first index runs to the right, and the second upward."""
    from PIL import Image, ImageOps

    try:
        with Image.open(path, formats=["PNG"]) as stored:
            _check_size(path, stored.width * stored.height)
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):
                pixels = np.asarray(image) / 65535
            elif np.asarray(image.convert("RGBA").getchannel("A")).min() < 255:
                raise DataError(f"{path} has transparent pixels. Save it on a plain background")
            else:
                pixels = np.asarray(image.convert("L")) / 255
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise DataError(f"{path} cannot be read: {error}. Give a PNG image") from None
    return np.ascontiguousarray(pixels[::-1].T)


def _dataset(path: Path, file: Any, dataset: str | None, name: str) -> Any:
    entries: list[str] = []
    file.visit(entries.append)
    arrays = [entry for entry in entries if not getattr(file[entry], "is_scale", True)]
    wanted = dataset or (arrays[0] if len(arrays) == 1 else name)
    if not hasattr(data := file.get(wanted), "dtype"):
        raise DataError(
            f"{path} has no dataset {wanted}. Set dataset to one of: {', '.join(arrays)}"
        )
    for scale in (dimension[0] for dimension in data.dims if len(dimension)):
        gaps = np.diff(scale[()])
        if len(gaps) and (gaps.min() < 0 or np.ptp(gaps) > 1e-3 * gaps.max()):
            raise DataError(
                f"{path}: {scale.name[1:]} does not rise evenly, so {wanted} cannot be stretched "
                "over the grid. Resample it to equal cells"
            )
    return data


def _checked(path: Path, data: Any) -> np.ndarray:
    if data.dtype.kind not in "fiub" or not data.size:
        raise DataError(f"{path} holds {data.size} {data.dtype} values. Give real numbers")
    _check_size(path, data.size)
    values = np.array(data)
    if not np.isfinite(values).all():
        place = np.argwhere(~np.isfinite(values))[0].tolist()
        raise DataError(f"{path} has a value that is not finite, at {place}. Replace it")
    return values


def _check_size(path: Path, count: int) -> None:
    if count > MOST_VALUES:
        raise DataError(f"{path} has more than {MOST_VALUES:,} values. Make it coarser")
