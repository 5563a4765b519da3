"""Show how far a mark moves a pretrained classifier, beside a plain JPEG re-save.

    pip install timm
    python scripts/training_effect.py PHOTOS...

It downloads timm's ResNet-18 (Wightman et al. 2021) from the Hugging Face Hub.
"""

import io
import sys
from pathlib import Path

import timm
import torch
from PIL import Image

from gpuwm import Key, Watermarker

MODEL = "resnet18.a1_in1k"


def resaved(data, quality):
    Image.open(io.BytesIO(data)).convert("RGB").save(file := io.BytesIO(), "JPEG", quality=quality)
    return file.getvalue()


def main(folders):
    paths = sorted(path for folder in folders for path in Path(folder).glob("*.[jJ][pP]*[gG]"))
    model = timm.create_model(MODEL, pretrained=True).eval()
    prepared = timm.data.create_transform(**timm.data.resolve_model_data_config(model))

    @torch.no_grad()
    def features_and_classes(files):
        pictures = torch.stack([prepared(Image.open(io.BytesIO(data)).convert("RGB")) for data in files])
        features = torch.cat([model.forward_head(model.forward_features(some), True) for some in pictures.split(16)])
        return features, model.get_classifier()(features).argmax(dim=1)

    originals = [path.read_bytes() for path in paths]
    versions = {
        "marked": Watermarker(Key.public()).embed(originals, [path.name for path in paths]),
        "saved again, JPEG 90": [resaved(data, 90) for data in originals],
        "saved again, JPEG 75": [resaved(data, 75) for data in originals],
    }
    before, classes_before = features_and_classes(originals)
    print(f"{len(paths)} photos, {MODEL}")
    for name, files in versions.items():
        after, classes = features_and_classes(files)
        cosines, same = torch.cosine_similarity(before, after), (classes == classes_before).float().mean()
        print(f"{name:22} cosine {cosines.mean():.4f}, at least {cosines.min():.3f}; same top class {100 * same:.1f} %")


if __name__ == "__main__":
    main(sys.argv[1:])
