"""Writes heart/HOSPITAL.csv for four hospitals, from the UCI Heart Disease data.

The data is by Janosi, Steinbrunn, Pfisterer and Detrano (1988). It gains headings,
and the four grades of disease become one class. Missing values and oddities stay.
"""

import argparse
import csv
import os
from pathlib import Path
from urllib.request import urlopen

PUBLISHED = "https://archive.ics.uci.edu/ml/machine-learning-databases/heart-disease"
HOSPITALS = "cleveland", "hungarian", "switzerland", "va"
HEADINGS = (
    "age,sex,chest_pain,blood_pressure,cholesterol,high_sugar,resting_ecg,top_heart_rate,"
    "exercise_angina,st_depression,st_slope,vessels,thallium,label"
)


def patients(url: str) -> list[list[str]]:
    try:
        with urlopen(url, timeout=30) as response:
            lines = response.read().decode().splitlines()
    except (OSError, ValueError) as error:
        raise SystemExit(
            f"Cannot read {url}: {error}. Set FRUDA_HEART_URL to a mirror, or to file:///FOLDER."
        ) from error
    return [[*cells, "ill" if float(grade) else "well"] for *cells, grade in csv.reader(lines)]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    base = (os.environ.get("FRUDA_HEART_URL") or PUBLISHED).rstrip("/")
    for hospital in HOSPITALS:
        rows = patients(f"{base}/processed.{hospital}.data")
        path = Path("heart", f"{hospital}.csv")
        path.parent.mkdir(exist_ok=True)
        with path.open("w", newline="") as file:
            csv.writer(file).writerows([HEADINGS.split(","), *rows])
        print(f"{path}: {len(rows)} patients")


if __name__ == "__main__":
    main()
