//! What each system does in its own way to keep files private, durable and locked.
//!
//! On Windows a new file takes the permissions of its folder, and a user's home is theirs alone.

use std::fs::{DirBuilder, File};
use std::io;
#[cfg(unix)]
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

/// Makes a folder for its owner alone, unless it exists.
pub fn create_folder(path: &Path) -> io::Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    builder.mode(0o700);
    builder.recursive(true).create(path)
}

/// Makes a file for its owner alone, and fails if it exists.
pub fn create_file(path: &Path) -> io::Result<File> {
    let mut options = File::options();
    #[cfg(unix)]
    options.mode(0o600);
    options.write(true).create_new(true).open(path)
}

/// Makes a folder's list of names outlast a loss of power. Windows cannot open a folder for that.
pub fn sync_folder(path: &Path) -> io::Result<()> {
    if cfg!(windows) { Ok(()) } else { File::open(path)?.sync_all() }
}

/// Keeps what root writes under `sudo` readable by the person whose folder it is.
#[cfg(unix)]
pub fn give_to_owner_of(folder: &Path, file: &File) -> io::Result<()> {
    let owner = folder.metadata()?;
    if file.metadata()?.uid() != owner.uid() {
        // Refused to anyone but root, and then the file rightly stays its writer's.
        let _ = fchown(file, Some(owner.uid()), Some(owner.gid()));
    }
    Ok(())
}

#[cfg(windows)]
pub fn give_to_owner_of(_folder: &Path, _file: &File) -> io::Result<()> {
    Ok(())
}

/// Locks a file until it is closed. If another has it, waits or else fails with `WouldBlock`.
///
/// On Android the standard library's own locks compile, and always fail.
#[cfg(unix)]
pub fn lock_file(file: &File, wait: bool) -> io::Result<()> {
    use rustix::fs::FlockOperation::{LockExclusive, NonBlockingLockExclusive};
    let how = if wait { LockExclusive } else { NonBlockingLockExclusive };
    Ok(rustix::io::retry_on_intr(|| rustix::fs::flock(file, how))?)
}

/// Locks a file until it is closed. If another has it, waits or else fails with `WouldBlock`.
#[cfg(windows)]
pub fn lock_file(file: &File, wait: bool) -> io::Result<()> {
    if wait { file.lock() } else { Ok(file.try_lock()?) }
}
