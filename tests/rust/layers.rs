//! The modules import only from the layers below them.

use std::fs;

use crate::ROOT;

/// From the bottom up. Those before `frame` know neither Polars nor Python.
const LAYERS: [&str; 10] =
    ["numeric", "moments", "mixed", "adjust", "area", "unit", "frame", "model", "expr", "python"];

#[test]
fn imports_point_downwards() {
    let frame = LAYERS.iter().position(|&layer| layer == "frame").unwrap();
    for entry in fs::read_dir(format!("{ROOT}/src")).unwrap().map(Result::unwrap) {
        let Ok(files) = fs::read_dir(entry.path()) else { continue };
        let level =
            LAYERS.iter().position(|&layer| entry.file_name() == layer).expect("a known layer");
        let mut forbidden: Vec<_> =
            LAYERS[level + 1..].iter().map(|l| format!("crate::{l}::")).collect();
        if level < frame {
            forbidden.extend(["polars::", "polars_arrow::", "pyo3"].map(String::from));
        }
        for path in files.map(|file| file.unwrap().path()) {
            let source = fs::read_to_string(&path).unwrap();
            let found = forbidden.iter().find(|name| source.contains(*name));
            assert_eq!(found, None, "in {}", path.display());
        }
    }
}
