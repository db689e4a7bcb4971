//! The errors of a node's folder.

use std::io;
use std::path::{Path, PathBuf};

use tresse_core::identity::{
    AmendmentError, CertificateError, EnrolError, InvitationError, RevocationError,
};

/// Why a node's folder could not be read or changed.
#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    /// The system refused.
    #[error("cannot {action} {path}: {cause}{}", advice(cause))]
    Io { action: &'static str, path: PathBuf, cause: io::Error },
    /// It has no identity.
    #[error("there is no node in {0}; run `tresse init` or `tresse join` first, or give --dir")]
    Empty(PathBuf),
    /// It has one, which is not replaced unasked.
    #[error("{0} already holds a node; for another one, give another --dir")]
    Occupied(PathBuf),
    /// The same for one that is revoked.
    #[error("{0} already holds a node, which has been revoked; add --replace to join in its place")]
    Revoked(PathBuf),
    /// It was asked to be replaced, and may still be of use.
    #[error("the node in {0} is not known to be revoked, so it is kept; give another --dir")]
    NotRevoked(PathBuf),
    /// It has no identity, but a key that members depend on.
    #[error("{0} is the key of an existing network; move it away, or give another --dir")]
    StrayAuthority(PathBuf),
    /// Inviting and revoking need the authority's key.
    #[error(
        "this network's authority key is not at {0}; \
         use the node that ran `tresse init`, or give the key's place with --authority"
    )]
    NoAuthority(PathBuf),
    /// Inviting also needs to know which names and addresses are taken.
    #[error("{0} is missing; invite from the node that ran `tresse init`, or copy that file here")]
    NoRegister(PathBuf),
    /// A file that was given as a list of revocations is none.
    #[error("{0} is not a whole list of revocations; copy revoked.toml from the node that has it")]
    NoList(PathBuf),
    /// A stored revocation is wrong.
    #[error("{0} cannot be used: {1}")]
    Revocation(PathBuf, RevocationError),
    /// A file that was given as a list of rules is none.
    #[error("{0} is not a whole list of rules; copy rules.toml from the node that has it")]
    NoRules(PathBuf),
    /// A stored amendment is wrong.
    #[error("{0} cannot be used: {1}")]
    Rules(PathBuf, AmendmentError),
    /// A new one cannot be made.
    #[error(transparent)]
    Amendment(#[from] AmendmentError),
    /// A file is not as this program writes it.
    #[error("{0} is damaged or missing; restore it from a backup")]
    Damaged(PathBuf),
    /// A file's format came after this program.
    #[error("{0} has format {1}, from a newer Tresse; upgrade this node")]
    Newer(PathBuf, u32),
    /// The stored certificate is wrong.
    #[error("{0} cannot be used: {1}")]
    Certificate(PathBuf, CertificateError),
    /// The invitation could not be handed over.
    #[error("cannot write the invitation: {0}; nobody was invited")]
    Undelivered(io::Error),
    /// The new node cannot be as it was asked for.
    #[error(transparent)]
    Enrol(#[from] EnrolError),
    /// The invitation cannot be used here.
    #[error(transparent)]
    Invitation(#[from] InvitationError),
}

impl FolderError {
    pub(super) fn io(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::Io { action, path: path.to_owned(), cause }
    }
}

fn advice(cause: &io::Error) -> &'static str {
    match cause.kind() {
        io::ErrorKind::PermissionDenied => "; use sudo, or give another --dir",
        io::ErrorKind::StorageFull => "; make room and try again",
        _ => "",
    }
}
