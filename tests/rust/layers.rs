//! The modules import only from the layers below them.

use std::fs;
use std::path::PathBuf;

use crate::ROOT;

/// From the bottom up. Those before `frame` know neither Polars nor Python.
const LAYERS: [&str; 17] = [
    "error",
    "numeric",
    "moments",
    "mixed",
    "diagnostics",
    "adjust",
    "resample",
    "area",
    "survey",
    "unit",
    "family",
    "poverty",
    "posterior",
    "frame",
    "model",
    "expr",
    "python",
];

fn files(path: PathBuf) -> Vec<PathBuf> {
    match fs::read_dir(&path) {
        Ok(entries) => entries.flat_map(|entry| files(entry.unwrap().path())).collect(),
        Err(_) => vec![path],
    }
}

#[test]
fn imports_point_downwards() {
    let frame = LAYERS.iter().position(|&layer| layer == "frame").unwrap();
    for entry in fs::read_dir(format!("{ROOT}/src")).unwrap().map(Result::unwrap) {
        if !entry.path().is_dir() {
            continue;
        }
        let level =
            LAYERS.iter().position(|&layer| entry.file_name() == layer).expect("a known layer");
        let mut forbidden: Vec<_> =
            LAYERS[level + 1..].iter().map(|l| format!("crate::{l}::")).collect();
        if level < frame {
            forbidden.extend(["polars::", "polars_arrow::", "pyo3"].map(String::from));
        }
        for path in files(entry.path()) {
            let source = fs::read_to_string(&path).unwrap();
            let found = forbidden.iter().find(|name| source.contains(*name));
            assert_eq!(found, None, "in {}", path.display());
        }
    }
}
