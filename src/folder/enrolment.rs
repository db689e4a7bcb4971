//! Adding a node: its own key, if it makes one, and the authority's part.

use std::io;
use std::net::Ipv4Addr;
use std::path::Path;

use tresse_core::identity::{
    Authority, Grants, Identity, Invitation, InvitationError, Key, Member, Network, PublicKey,
    invitation_text, random_secret,
};

use super::register::{Register, Roster};
use super::store::{self, Base64};
use super::{AUTHORITY, Folder, FolderError, IDENTITY, KEY, KeyRecord, MEMBERS};

/// A node to enrol.
pub struct Applicant<'a> {
    /// Its name.
    pub name: &'a str,
    /// By default, the lowest that is free.
    pub address: Option<Ipv4Addr>,
    /// What it may offer.
    pub grants: Grants,
    /// Without one, a key is made for it and travels in the invitation.
    pub key: Option<PublicKey>,
}

impl Folder {
    /// The node's public key. If the folder holds no node, or one that has been revoked, this makes
    /// the key that it will have.
    pub fn public_key(&self) -> Result<PublicKey, FolderError> {
        self.make_directory().map_err(FolderError::io("create", &self.path))?;
        let _lock = self.lock()?;
        if self.has(IDENTITY)? && !self.is_revoked() {
            return Ok(self.identity()?.member().key());
        }
        if let Some(key) = load_key(&self.path.join(KEY))? {
            return Ok(key.public());
        }
        let seed = random_secret()?;
        let comment = "Secret: the key of a node that waits for its invitation.";
        store::save(&self.path.join(KEY), comment, &KeyRecord { private_key: Base64(seed) })?;
        Ok(Key::from_seed(seed).public())
    }

    /// Reads an invitation, which may be for the key that [`Self::public_key`] made.
    pub fn read_invitation(&self, text: &str) -> Result<Invitation, FolderError> {
        let key = load_key(&self.path.join(KEY))?;
        match Invitation::read(text, key.as_ref()) {
            Err(InvitationError::NoKey) if self.has(IDENTITY)? => {
                Err(FolderError::Occupied(self.path.clone()))
            }
            outcome => Ok(outcome?),
        }
    }

    /// Reads the authority's key: from this folder, or from a file or a folder `elsewhere`.
    pub fn authority(&self, elsewhere: Option<&Path>) -> Result<Authority, FolderError> {
        let network = self.identity()?.network().clone();
        let place = elsewhere.unwrap_or(&self.path);
        let path = if place.is_dir() { place.join(AUTHORITY) } else { place.to_owned() };
        let authority = load_key(&path)?.and_then(|key| Authority::with_key(network, key));
        authority.ok_or(FolderError::NoAuthority(path))
    }

    /// Enrols a node, and hands its invitation to `deliver`. If that fails, the name and the
    /// address are free again.
    pub fn invite(
        &self,
        authority: &Authority,
        Applicant { name, address, grants, key }: Applicant,
        endpoints: &[String],
        deliver: impl FnOnce(&str) -> io::Result<()>,
    ) -> Result<Member, FolderError> {
        let (network, _lock) = (authority.network(), self.lock()?);
        let path = self.path.join(MEMBERS);
        let before: Register = store::load(&path)?.ok_or(FolderError::NoRegister(path))?;
        let roster =
            Roster { enrolled: &self.enrolled(network)?, revoked: &self.revoked(network)? };
        let address = address.map_or_else(|| roster.free_address(network.ipv4), Ok)?;
        let (member, with_key) = match key {
            Some(key) => (authority.certify(name, address, key, grants)?, None),
            None => authority
                .enrol(name, address, grants)
                .map(|new| (new.member().clone(), Some(new)))?,
        };
        roster.check(&member)?;
        let mut after = before.clone();
        after.add(&member);
        // Recorded first, so that no crash leaves a certificate at large whose address is free.
        self.save_register(&after)?;
        let text =
            invitation_text(network, &member, with_key.as_ref().map(Identity::key), endpoints);
        let too_long = || io::Error::other("the endpoints are too long");
        if let Err(cause) = text.ok_or_else(too_long).and_then(|text| deliver(&text)) {
            self.save_register(&before)?;
            return Err(FolderError::Undelivered(cause));
        }
        Ok(member)
    }

    /// Every node that was enrolled from this folder, revoked or not.
    pub fn enrolled(&self, network: &Network) -> Result<Vec<Member>, FolderError> {
        let path = self.path.join(MEMBERS);
        let register: Register = store::load(&path)?.unwrap_or_default();
        register.members(network).map_err(|error| FolderError::Certificate(path, error))
    }

    /// Removes the key that waited, once it is in the node's identity.
    pub(super) fn retire_key(&self, used: PublicKey) {
        let path = self.path.join(KEY);
        if load_key(&path).is_ok_and(|key| key.is_some_and(|key| key.public() == used)) {
            // The node is whole by now, and a second copy in the same folder does no harm.
            std::fs::remove_file(path).ok();
        }
    }
}

fn load_key(path: &Path) -> Result<Option<Key>, FolderError> {
    Ok(store::load(path)?.map(|record: KeyRecord| Key::from_seed(record.private_key.0)))
}
