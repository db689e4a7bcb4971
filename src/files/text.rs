//! Reading text files, however an editor saved them.

use std::io::{self, Read};
use std::path::Path;

use tresse_core::config::text::FileError;

/// Far above any file written by hand, and keeps a wrong path such as `/dev/zero` harmless.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// Reads a text file with [`decode`].
pub fn read_text(path: &Path) -> Result<String, FileError> {
    std::fs::File::open(path)
        .and_then(decode)
        .map_err(|cause| FileError::Unreadable { name: path.display().to_string(), cause })
}

/// Reads a text of bounded size, in any usual encoding.
pub fn decode(source: impl Read) -> io::Result<String> {
    let mut bytes = Vec::new();
    if source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    Ok(tresse_core::types::decode_text(&bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_file_is_refused() {
        assert!(decode(io::repeat(b' ')).unwrap_err().to_string().contains("larger than"));
    }
}
