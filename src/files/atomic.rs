//! Writing a small private file so that a crash leaves it whole.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use super::system;

/// Replaces a file with one that only its owner can read. After a crash, it is the old or the new.
pub fn write_atomically(path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) -> io::Result<()> {
    let path = path.as_ref();
    let folder = folder_of(path);
    let mut temporary =
        tempfile::Builder::new().prefix(&temporary_prefix(path)).tempfile_in(folder)?;
    system::give_to_owner_of(folder, temporary.as_file())?;
    temporary.as_file_mut().write_all(bytes.as_ref())?;
    temporary.as_file().sync_all()?;
    temporary.persist(path).map_err(|failure| failure.error)?;
    system::sync_folder(folder)
}

/// Removes what killed writers of `path` left behind. Nobody may be writing it now.
pub fn remove_temporaries(path: &Path) -> io::Result<()> {
    let prefix = temporary_prefix(path);
    for entry in fs::read_dir(folder_of(path))? {
        let entry = entry?;
        if entry.file_name().to_string_lossy().starts_with(&prefix) {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."))
}

fn temporary_prefix(path: &Path) -> String {
    format!(".{}.draft-", path.file_name().unwrap_or_default().to_string_lossy())
}
