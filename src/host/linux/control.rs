//! The local socket through which commands reach a daemon. A message can carry a descriptor.

use std::fs::{self, File};
use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::{MetadataExt, lchown};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};

/// Commands are few and answered at once.
const BACKLOG: i32 = 16;

/// Listens at `path`, for the folder's owner and root alone, in place of any socket left there.
pub fn listen(path: &Path) -> io::Result<UnixListener> {
    fs::remove_file(path).ok();
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // The file that `bind` makes takes the socket's mode.
    fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
    by_short_path(path, |short| socket.bind(&SockAddr::unix(short)?))?;
    if let Some(Ok(folder)) = path.parent().map(fs::metadata) {
        // If this is refused, the socket still serves the user who runs the daemon.
        lchown(path, Some(folder.uid()), None).ok();
    }
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Connects to the socket at `path`.
pub fn connect(path: &Path) -> io::Result<UnixStream> {
    by_short_path(path, |short| UnixStream::connect(short))
}

/// Sends one byte, with `descriptor` if there is one.
pub fn send_descriptor(stream: &impl AsRawFd, descriptor: Option<BorrowedFd>) -> io::Result<()> {
    let descriptors: Vec<_> = descriptor.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = [ControlMessage::ScmRights(&descriptors)];
    let (byte, rights) = ([IoSlice::new(b"\n")], &rights[..descriptors.len()]);
    sendmsg::<()>(stream.as_raw_fd(), &byte, rights, MsgFlags::MSG_NOSIGNAL, None)?;
    Ok(())
}

/// Receives what `send_descriptor` sent.
#[allow(unsafe_code)]
pub fn receive_descriptor(stream: &UnixStream) -> io::Result<Option<OwnedFd>> {
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let (mut byte, flags) = ([IoSliceMut::new(&mut byte)], MsgFlags::MSG_CMSG_CLOEXEC);
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut byte, Some(&mut space), flags)?;
    let Some(ControlMessageOwned::ScmRights(descriptors)) = message.cmsgs()?.next() else {
        return Ok(None);
    };
    // SAFETY: the kernel has just opened this descriptor, and nothing else knows of it.
    Ok(descriptors.first().map(|&descriptor| unsafe { OwnedFd::from_raw_fd(descriptor) }))
}

/// A socket's address holds only 107 bytes, so a longer path is reached through its open folder.
fn by_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    match (SockAddr::unix(path), path.parent(), path.file_name()) {
        (Err(_), Some(folder), Some(name)) => {
            let folder = File::open(folder)?;
            act(&Path::new("/proc/self/fd").join(folder.as_raw_fd().to_string()).join(name))
        }
        _ => act(path),
    }
}
