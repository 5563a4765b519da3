"""`--format` and `--quality`: a picture is converted first, and then marked as what it has become."""

from __future__ import annotations

import io
from typing import Any

from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

from gpuwm.errors import PictureError, describe
from gpuwm.images.formats import open_picture
from gpuwm.images.heif import Heic
from gpuwm.images.picture import Picture, PixelPicture, saved
from gpuwm.images.raster import CMYK, GREY, Raster, on_white
from gpuwm.images.samples import Samples

DEFAULT_QUALITY = 92
_LONGEST_SIDES = {"jpeg": 65_500, "webp": 16_383}
_TIFF_STORAGE_TAGS = (254, *range(256, 267), 273, *range(277, 282), 284, 292, 293, 317, *range(320, 331), 338, 339, 347)
_TIFF_STORAGE_TAGS += (*range(512, 533), 700, 33723, 34377, 34675, 37724)


def converted(source: Picture, format: str, quality: int | None) -> Picture:
    """Return the picture in another format, or at another quality if it is a lossy one."""
    if format in ("keep", source.format) or isinstance(source, Samples):
        if quality is None or not source.lossy or source.format == "gif":
            return source
        if source.format != "jpeg" and isinstance(source, PixelPicture):
            source.qualities = (quality,)
            return source
        format = source.format
    if source.frames > 1:
        raise PictureError(f"converting it to {format.upper()} would lose all but one of its frames; use --format keep")
    if source.has_coordinates:
        raise PictureError(f"converting it to {format.upper()} would drop its map coordinates; use --format keep")
    if max(source.shape) > _LONGEST_SIDES.get(format, max(source.shape)):
        raise PictureError(f"{format.upper()} holds at most {_LONGEST_SIDES[format]:,} pixels a side; use --format png")

    raster, metadata = _contents(source)
    if raster.window.is_narrow:
        raise PictureError("it uses a small part of 16 bits, and 8 would keep little of it; use --format keep")
    if format != "jpeg" and raster.colours == CMYK:
        raster = _to_srgb(raster, metadata.pop("icc_profile", None))
    if format == "jpeg":
        image = on_white(raster.image())
        quality = quality or DEFAULT_QUALITY
        return open_picture(saved(image, "JPEG", quality=quality, subsampling=0 if quality >= 90 else 2, **metadata))
    if format == "png":
        text = PngImagePlugin.PngInfo()
        if xmp := metadata.pop("xmp", None):
            text.add_itxt("XML:com.adobe.xmp", xmp)
        data = saved(raster.image(), "PNG", pnginfo=text, **metadata)
    else:
        if raster.colours == GREY:  # WebP has no grey, and a grey profile would not fit its colours
            metadata.pop("icc_profile", None)
        raster = Raster.of(raster.image().convert("RGBA" if raster.has_alpha else "RGB"))
        lossless = quality is None and (not source.lossy or source.format == "gif")
        quality = 0 if lossless else quality or DEFAULT_QUALITY
        data = saved(raster.image(), "WEBP", lossless=lossless, quality=quality, exact=True, **metadata)
    picture = open_picture(data)
    assert isinstance(picture, PixelPicture)
    picture.origin = raster
    picture.qualities = (quality or 0,)
    return picture


def as_shown(data: bytes) -> Image.Image:
    """Decode to RGB as a viewer would: upright, and on white."""
    try:
        raster, metadata = _contents(open_picture(data))
        image = on_white(raster.image()).convert("RGB")
        image.info["exif"] = metadata.get("exif", b"")
        return ImageOps.exif_transpose(image)
    except PictureError:
        raise
    except Exception as error:  # decoders raise all manner of things at a damaged file
        raise PictureError(f"the file is damaged or of an unsupported kind ({describe(error)})") from error


def _contents(source: Picture) -> tuple[Raster, dict[str, Any]]:
    info: dict[Any, Any]
    if isinstance(source, Samples):
        raster = source.decode()
        info = {}
        exif = Image.Exif()
    elif isinstance(source, Heic):
        raster = source.decode()
        info = source.file.info
        exif = Image.Exif()
        exif.load(info.get("exif") or b"")
        exif.pop(ExifTags.Base.Orientation, None)  # the decoder has turned the pixels
    else:
        Image.init()
        image: Any = Image.OPEN[source.format.upper()][0](io.BytesIO(source.data), "")
        raster = source.decode() if isinstance(source, PixelPicture) else Raster.of(image)
        if source.format == "png" and raster.constrain:  # its transparent colour becomes alpha
            raster = Raster.of(image.convert("RGBA"))
        exif = image.getexif()
        info = image.info
        if source.format == "tiff":
            for tag in _TIFF_STORAGE_TAGS:
                exif.pop(tag, None)
    unchanged = source.format in ("jpeg", "png", "webp") and info.get("exif")
    metadata = {"exif": unchanged or (exif.tobytes() if exif else None)}
    metadata |= {name: info.get(name) for name in ("icc_profile", "xmp", "dpi")}
    if metadata["exif"] and not metadata["exif"].startswith(b"Exif\0\0"):
        metadata["exif"] = b"Exif\0\0" + metadata["exif"]
    kept = Raster(raster.samples[..., : raster.colours + 1], raster.colours, whole_range=not raster.window.is_narrow)
    return kept, {name: value for name, value in metadata.items() if value}


def _to_srgb(raster: Raster, profile: bytes | None) -> Raster:
    if profile:
        try:
            image = ImageCms.profileToProfile(
                raster.image(), io.BytesIO(profile), ImageCms.createProfile("sRGB"), outputMode="RGB"
            )
            if image is not None:
                return Raster.of(image)
        except ImageCms.PyCMSError:
            pass
    return Raster.of(raster.image().convert("RGB"))
