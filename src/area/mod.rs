//! Area-level models: one direct estimate for each area, with a known sampling variance.

pub(crate) mod fay_herriot;
