//! A named pipe. By Windows's default, only its maker and administrators can write a request to
//! it, and no other machine can open it.

use std::fs::File;
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use ring::digest::{SHA256, digest};
use tokio::net::windows::named_pipe::{NamedPipeServer, ServerOptions};
use tokio::sync::Mutex;
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;
use windows_sys::Win32::Storage::FileSystem::SECURITY_IDENTIFICATION;

/// A pipe is busy from one client's arrival until the daemon opens it anew, a moment later.
const BUSY_POLL: Duration = Duration::from_millis(10);

/// The daemon's end of one exchange.
pub type Stream = NamedPipeServer;

/// No message carries one here.
pub struct Descriptor;

/// The daemon's pipe.
pub struct Listener {
    name: String,
    waiting: Mutex<NamedPipeServer>,
}

/// Listens at the pipe that stands for `path`, unless another program has made it first.
pub fn listen(path: &Path) -> io::Result<Listener> {
    let name = pipe_name(path)?;
    let waiting = ServerOptions::new().first_pipe_instance(true).create(&name)?.into();
    Ok(Listener { name, waiting })
}

impl Listener {
    /// Waits for a command.
    pub async fn accept(&self) -> io::Result<(Stream, ())> {
        let mut waiting = self.waiting.lock().await;
        let connected = waiting.connect().await;
        let stream = std::mem::replace(&mut *waiting, ServerOptions::new().create(&self.name)?);
        connected.map(|()| (stream, ()))
    }
}

/// Connects to the pipe that stands for `path`. Reading from it has no time limit.
pub fn connect(path: &Path, timeout: Duration) -> io::Result<File> {
    let (name, start) = (pipe_name(path)?, Instant::now());
    let mut options = File::options();
    // Whoever has made the pipe may learn who asks, but may not act as them.
    options.read(true).write(true).security_qos_flags(SECURITY_IDENTIFICATION);
    let is_busy = |error: &io::Error| error.raw_os_error() == Some(ERROR_PIPE_BUSY as i32);
    loop {
        match options.open(&name) {
            Err(error) if is_busy(&error) && start.elapsed() < timeout => {
                std::thread::sleep(BUSY_POLL);
            }
            opened => return opened,
        }
    }
}

/// Whoever could write a request has passed the pipe's own permissions.
pub fn check_caller(_: &Stream, _folder: &Path) -> anyhow::Result<()> {
    Ok(())
}

/// Sends nothing.
pub fn send_descriptor(_: &Stream, _: Option<&Descriptor>) -> io::Result<()> {
    Ok(())
}

/// Receives nothing.
pub fn receive_descriptor(_: &File) -> io::Result<Option<Descriptor>> {
    Ok(None)
}

/// Pipes have a namespace of their own, so the name is a digest of the folder's true path.
fn pipe_name(path: &Path) -> io::Result<String> {
    let folder = std::path::absolute(path)?.parent().unwrap_or(path).canonicalize()?;
    let digest = digest(&SHA256, folder.as_os_str().as_encoded_bytes());
    Ok(format!(r"\\.\pipe\tresse-{}", data_encoding::HEXLOWER.encode(digest.as_ref())))
}
