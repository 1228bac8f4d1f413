//! The envelope of a saved fit: what it is, its format, its length and its checksum.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use xxhash_rust::xxh3::xxh3_64;

const MAGIC: &[u8] = b"polars-sae fit\r\n";

const FORMAT: u32 = 1;

/// A file is read whole. This is above the largest fit that the other limits allow.
const MOST_BYTES: u64 = 8 << 30;

/// Its bytes, or only the first few if they show that it is something else.
pub(super) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    (&mut file).take(MAGIC.len() as u64).read_to_end(&mut bytes)?;
    if bytes == MAGIC && file.metadata()?.len() > MOST_BYTES {
        return Err(io::Error::other(format!(
            "it is larger than the {} GB that a fit may be",
            MOST_BYTES >> 30
        )));
    } else if bytes == MAGIC {
        file.take(MOST_BYTES).read_to_end(&mut bytes)?;
    }
    Ok(bytes)
}

pub(super) fn wrap(body: &[u8]) -> Vec<u8> {
    let (length, checksum) = ((body.len() as u64).to_le_bytes(), xxh3_64(body).to_le_bytes());
    [MAGIC, &FORMAT.to_le_bytes(), &length, &checksum, body].concat()
}

/// The body, or what is wrong with the file.
pub(super) fn unwrap(bytes: &[u8]) -> Result<&[u8], String> {
    let cut = || format!("is truncated: it ends after {} bytes", bytes.len());
    let Some(rest) = bytes.strip_prefix(MAGIC) else {
        return Err(if MAGIC.starts_with(bytes) { cut() } else { "is not a saved fit".into() });
    };
    let (&format, rest) = rest.split_first_chunk().ok_or_else(cut)?;
    match u32::from_le_bytes(format) {
        FORMAT => {}
        0 => return Err("is damaged: it has no format".into()),
        newer => {
            return Err(format!(
                "has format {newer}, from a newer version, and this one reads format {FORMAT}; \
                 upgrade polars-sae"
            ));
        }
    }
    let (&length, rest) = rest.split_first_chunk().ok_or_else(cut)?;
    let (&checksum, body) = rest.split_first_chunk().ok_or_else(cut)?;
    if (body.len() as u64) < u64::from_le_bytes(length) {
        Err(cut())
    } else if xxh3_64(body) != u64::from_le_bytes(checksum) {
        Err("is damaged: its checksum does not match".into())
    } else {
        Ok(body)
    }
}

/// Writes beside the file and then takes its place, so that a failure leaves an earlier one whole.
pub(super) fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    static WRITTEN: AtomicU64 = AtomicU64::new(0);

    let path = &fs::canonicalize(path).unwrap_or_else(|_| path.into());
    let earlier = fs::metadata(path).ok();
    if earlier.as_ref().is_some_and(|earlier| !earlier.is_file()) {
        return Err(io::Error::other("something that is not a file has that name"));
    }
    let number = WRITTEN.fetch_add(1, Ordering::Relaxed);
    let draft = path.with_file_name(format!(".polars-sae-{}-{number}.fit", std::process::id()));
    let write = || {
        let mut file = File::create(&draft)?;
        earlier.map_or(Ok(()), |earlier| file.set_permissions(earlier.permissions()))?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    write().inspect_err(|_| drop(fs::remove_file(&draft)))
}
