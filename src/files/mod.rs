//! Reading the files that people write, and writing private files safely.

mod atomic;
mod system;
mod text;

pub use atomic::{remove_temporaries, write_atomically};
pub use system::{create_file, create_folder, give_to_owner_of, lock_file, sync_folder};
pub use text::{decode, read_text};
