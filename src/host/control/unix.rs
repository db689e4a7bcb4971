//! A socket in the node's folder. A message can carry a descriptor.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{MetadataExt, lchown};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use socket2::{Domain, SockAddr, Socket, Type};
pub use tokio::net::{UnixListener as Listener, UnixStream as Stream};

/// Commands are few and answered at once.
const BACKLOG: i32 = 16;
/// For the owner alone.
const MODE: u32 = 0o600;

#[cfg(target_os = "linux")]
const FLAGS: (MsgFlags, MsgFlags) = (MsgFlags::MSG_NOSIGNAL, MsgFlags::MSG_CMSG_CLOEXEC);
/// For sending and for receiving. Only Linux's messages ever carry a descriptor.
#[cfg(not(target_os = "linux"))]
const FLAGS: (MsgFlags, MsgFlags) = (MsgFlags::empty(), MsgFlags::empty());

/// What a message can carry.
pub type Descriptor = OwnedFd;

/// Listens at `path`, for the folder's owner and root alone, in place of any socket left there.
pub fn listen(path: &Path) -> io::Result<Listener> {
    fs::remove_file(path).ok();
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    // On Linux the file that `bind` makes takes the socket's mode.
    #[cfg(target_os = "linux")]
    nix::sys::stat::fchmod(&socket, nix::sys::stat::Mode::from_bits_truncate(MODE))?;
    by_short_path(path, |short| socket.bind(&SockAddr::unix(short)?))?;
    #[cfg(not(target_os = "linux"))]
    fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(MODE))?;
    if let Some(Ok(folder)) = path.parent().map(fs::metadata) {
        // If this is refused, the socket still serves the user who runs the daemon.
        lchown(path, Some(folder.uid()), None).ok();
    }
    socket.listen(BACKLOG)?;
    Listener::from_std(socket.into())
}

/// Connects to the socket at `path`. Each read waits for at most `timeout`.
pub fn connect(path: &Path, timeout: Duration) -> io::Result<UnixStream> {
    let stream = by_short_path(path, |short| UnixStream::connect(short))?;
    stream.set_read_timeout(Some(timeout)).map(|()| stream)
}

/// Sends one byte, with `descriptor` if there is one.
pub fn send_descriptor(stream: &Stream, descriptor: Option<&Descriptor>) -> io::Result<()> {
    let descriptors: Vec<_> = descriptor.into_iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&descriptors)];
    let (byte, rights) = ([IoSlice::new(b"\n")], &rights[..descriptors.len()]);
    sendmsg::<()>(stream.as_raw_fd(), &byte, rights, FLAGS.0, None)?;
    Ok(())
}

/// Receives what `send_descriptor` sent.
#[allow(unsafe_code)]
pub fn receive_descriptor(stream: &UnixStream) -> io::Result<Option<OwnedFd>> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let (mut byte, flags) = ([IoSliceMut::new(&mut byte)], FLAGS.1);
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut byte, Some(&mut space), flags)?;
    let Some(ControlMessageOwned::ScmRights(descriptors)) = message.cmsgs()?.next() else {
        return Ok(None);
    };
    // SAFETY: the kernel has just opened this descriptor, and nothing else knows of it.
    Ok(descriptors.first().map(|&descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) }))
}

/// A socket's address holds only 107 bytes, so on Linux a longer path is reached through its open
/// folder.
fn by_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (SockAddr::unix(path), path.parent(), path.file_name()) {
        (Err(_), Some(folder), Some(name)) if cfg!(target_os = "linux") => {
            let folder = File::open(folder)?;
            act(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => act(path),
    }
}
