//! The versioned TOML records of a node's folder.

use std::path::Path;
use std::{fs, io};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::FolderError;
use crate::files::write_atomically;

/// The format of the files that [`save`] writes.
const VERSION: u32 = 1;

/// Writes `contents` as TOML, under a comment and the format's version.
pub fn save(path: &Path, comment: &str, contents: &impl Serialize) -> Result<(), FolderError> {
    let body = toml::to_string(contents).expect("the folder's records are plain tables");
    write_atomically(path, format!("# {comment}\nversion = {VERSION}\n\n{body}"))
        .map_err(FolderError::io("write", path))
}

/// Reads what [`save`] wrote, if the file exists.
pub fn load<T: DeserializeOwned>(path: &Path) -> Result<Option<T>, FolderError> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        read => parse(path, &read.map_err(FolderError::io("read", path))?).map(Some),
    }
}

/// The same for bytes that have been read from `path`.
pub fn parse<T: DeserializeOwned>(path: &Path, bytes: &[u8]) -> Result<T, FolderError> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }

    let text = tresse_core::types::decode_text(bytes);
    // The parser's own message is left out, since it can quote a key.
    let damaged = |_| FolderError::Damaged(path.to_owned());
    match toml::from_str(&text).map_err(damaged)? {
        Header { version: ..=VERSION } => toml::from_str(&text).map_err(damaged),
        Header { version } => Err(FolderError::Newer(path.to_owned(), version)),
    }
}

/// Bytes that are stored as text.
#[derive(Clone, Default, PartialEq)]
pub struct Base64<T>(pub T);

impl<T: AsRef<[u8]>> Serialize for Base64<T> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.serialize_str(&BASE64_STANDARD.encode(&self.0))
    }
}

impl<'de, T: TryFrom<Vec<u8>>> Deserialize<'de> for Base64<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let bytes =
            BASE64_STANDARD.decode(String::deserialize(input)?).map_err(D::Error::custom)?;
        bytes.try_into().map(Self).map_err(|_| D::Error::custom("wrong length"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_a_windows_shell_has_copied_reads_the_same() {
        let text = "\u{feff}version = 1\r\nkey = \"secret\"\r\n";
        let bytes: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let record: toml::Table = parse(Path::new("authority.toml"), &bytes).unwrap();
        assert_eq!(record["key"].as_str(), Some("secret"));
    }
}
