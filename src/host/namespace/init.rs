//! Process 1 of a namespace. When it ends, the kernel kills every other process there.

#![allow(unsafe_code)]

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::ptr;

use nix::errno::Errno;
use nix::sys::signal::SigSet;
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork};

/// A process that does nothing until its end of a socket pair closes.
#[derive(Debug)]
pub struct Init {
    pid: Pid,
    lifeline: UnixStream,
}

impl Init {
    /// Starts it in the calling thread's namespaces.
    pub fn start() -> io::Result<Self> {
        let (lifeline, far_end) = UnixStream::pair()?;
        // SAFETY: the child runs only `hold`, which never returns and makes plain system calls,
        // so it touches no lock that another thread may have held.
        let ForkResult::Parent { child } = (unsafe { fork() })? else { hold(far_end.as_raw_fd()) };
        drop(far_end);
        let mut init = Self { pid: child, lifeline };
        init.lifeline.read_exact(&mut [0])?;
        Ok(init)
    }

    /// Its id, as seen from outside.
    pub fn pid(&self) -> Pid {
        self.pid
    }
}

impl Drop for Init {
    fn drop(&mut self) {
        let _ = self.lifeline.shutdown(Shutdown::Both);
        while waitpid(self.pid, None) == Err(Errno::EINTR) {}
    }
}

fn hold(lifeline: RawFd) -> ! {
    let _ = SigSet::all().thread_block();
    let mut byte = 0_u8;
    // SAFETY: every pointer is null, a C string literal or `byte`, which has the length given.
    // Descriptors are closed under their owners, but no destructor runs before `_exit`.
    unsafe {
        // Orphans come to process 1, and are reaped by the kernel if it ignores them.
        libc::signal(libc::SIGCHLD, libc::SIG_IGN);
        // Any inherited descriptor would keep a pipe, a tap or another namespace alive.
        libc::dup2(lifeline, 0);
        if libc::syscall(libc::SYS_close_range, 1, u32::MAX, 0) != 0 {
            for descriptor in 1..libc::sysconf(libc::_SC_OPEN_MAX) {
                libc::close(descriptor as RawFd);
            }
        }
        // Only a member can mount its process table. Some containers forbid it, and then the
        // outer one still serves.
        let flags = libc::MS_NOSUID | libc::MS_NODEV | libc::MS_NOEXEC;
        libc::mount(c"proc".as_ptr(), c"/proc".as_ptr(), c"proc".as_ptr(), flags, ptr::null());
        libc::write(0, (&raw const byte).cast(), 1);
        libc::read(0, (&raw mut byte).cast(), 1);
        libc::_exit(0)
    }
}
