//! Connections between the processes that share a folder, through a socket in it.

use super::folder::Folder;
use super::forks::{Process, Uninherited};
use super::permissions::Permissions;
use crate::{SOCKET_FILE, TICK};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::{AtFlags, FileType};
use rustix::io::Errno;
use socket2::{Domain, SockAddr, Socket, Type};
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::time::Duration;

const BACKLOG: i32 = 1024;

fn new_socket() -> io::Result<Uninherited<Socket>> {
    let socket = Uninherited::open(|| Socket::new(Domain::UNIX, Type::STREAM, None))?;
    socket.set_nonblocking(true).map(|()| socket)
}

/// Gives [`ErrorKind::TimedOut`] if the socket is not ready in time, or a signal comes.
fn wait_for(socket: &Socket, event: PollFlags, patience: Duration) -> io::Result<()> {
    let patience = Timespec::try_from(patience).ok();
    match rustix::event::poll(&mut [PollFd::new(socket, event)], patience.as_ref()) {
        Ok(0) | Err(Errno::INTR) => Err(ErrorKind::TimedOut.into()),
        outcome => Ok(outcome.map(drop)?),
    }
}

fn blocked_as_late<T>(outcome: io::Result<T>) -> io::Result<T> {
    outcome.map_err(|error| match error.kind() {
        ErrorKind::WouldBlock | ErrorKind::Interrupted => ErrorKind::TimedOut.into(),
        _ => error,
    })
}

/// One end of a connection. A forked child does not keep it open.
pub struct Stream {
    socket: Uninherited<Socket>,
    process: Process,
}

impl Stream {
    /// Reads some bytes, or 0 at the end. [`ErrorKind::TimedOut`] means that none have come, and may be early.
    pub fn read(&self, buffer: &mut [u8], patience: Duration) -> io::Result<usize> {
        if !patience.is_zero() {
            wait_for(&self.socket, PollFlags::IN, patience)?;
        }
        blocked_as_late((&*self.socket).read(buffer))
    }

    /// Writes some bytes. While there is no room, it asks `go_on` at once and after each [`TICK`]. If that says no, this gives
    /// [`ErrorKind::TimedOut`], and any part of the bytes may have been sent.
    pub fn write(&self, bytes: &[u8], go_on: &mut dyn FnMut() -> bool) -> io::Result<usize> {
        loop {
            match blocked_as_late(self.socket.send_with_flags(bytes, libc::MSG_NOSIGNAL)) {
                Err(error) if error.kind() == ErrorKind::TimedOut && go_on() => {
                    // The next attempt reports any failure.
                    let _ = wait_for(&self.socket, PollFlags::OUT, TICK);
                }
                outcome => return outcome,
            }
        }
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        // A child that is forked just now may get a copy, which would keep the other end from seeing the end.
        if self.process.is_current() {
            let _ = self.socket.shutdown(std::net::Shutdown::Both);
        }
    }
}

/// Takes connections until it is dropped.
pub struct Listener(Uninherited<Socket>);

impl Listener {
    /// Gives [`ErrorKind::TimedOut`] if nobody connects within a [`TICK`].
    pub fn accept(&mut self) -> io::Result<Stream> {
        wait_for(&self.0, PollFlags::IN, TICK)?;
        let socket = blocked_as_late(Uninherited::open(|| Ok(self.0.accept()?.0)))?;
        socket.set_nonblocking(true)?;
        Ok(Stream { socket, process: Process::current() })
    }
}

impl Folder {
    /// A socket's address has about 100 bytes, so a longer path is reached through a short one.
    fn with_address<T>(
        &self,
        path: &Path,
        visit: impl FnOnce(&SockAddr) -> io::Result<T>,
    ) -> io::Result<T> {
        if let Some(short) = super::kernel::descriptor_path(self.file()) {
            return visit(&SockAddr::unix(short.join(SOCKET_FILE))?);
        } else if let Ok(address) = SockAddr::unix(path.join(SOCKET_FILE)) {
            return visit(&address);
        }
        let links = tempfile::tempdir_in("/tmp")?;
        let link = links.path().join("db");
        std::os::unix::fs::symlink(path, &link)?;
        visit(&SockAddr::unix(link.join(SOCKET_FILE))?)
    }

    /// For the holder of the folder's lock, which is at `path`. Only those who may write its files can connect.
    pub fn listen(&self, path: &Path, permissions: Permissions) -> io::Result<Listener> {
        self.stop_listening();
        let socket = new_socket()?;
        self.with_address(path, |address| socket.bind(address))?;
        // Connections are refused until `listen`, so none comes under the umask's mode.
        permissions.give_to_socket(self.file(), SOCKET_FILE)?;
        socket.listen(BACKLOG).map(|()| Listener(socket))
    }

    /// Removes the listener's name. The caller must still have the lock.
    pub fn stop_listening(&self) {
        let _ = self.remove(SOCKET_FILE);
    }

    /// `None` if nobody listens. It checks that the socket is in the folder, and that its owner or root has answered.
    pub fn connect(&self, path: &Path) -> io::Result<Option<Stream>> {
        let found = match rustix::fs::statat(self.file(), SOCKET_FILE, AtFlags::SYMLINK_NOFOLLOW) {
            Ok(found) if FileType::from_raw_mode(found.st_mode) == FileType::Socket => found,
            Ok(_) | Err(Errno::NOENT) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let socket = new_socket()?;
        match self.with_address(path, |address| socket.connect(address)) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::ConnectionRefused | ErrorKind::NotFound | ErrorKind::WouldBlock
                ) =>
            {
                return Ok(None);
            }
            outcome => outcome?,
        }
        match peer_user(&socket) {
            Ok(user) if user == 0 || user == found.st_uid => {
                Ok(Some(Stream { socket, process: Process::current() }))
            }
            Ok(user) => Err(io::Error::other(format!("user {user} answers at another's socket"))),
            // It has closed the connection already.
            Err(_) => Ok(None),
        }
    }
}

#[cfg(target_os = "linux")]
fn peer_user(socket: &Socket) -> io::Result<u32> {
    Ok(rustix::net::sockopt::socket_peercred(socket)?.uid.as_raw())
}

#[cfg(not(target_os = "linux"))]
#[allow(unsafe_code)]
fn peer_user(socket: &Socket) -> io::Result<u32> {
    let (mut user, mut group) = (0, 0);
    let descriptor = std::os::fd::AsRawFd::as_raw_fd(socket);
    // SAFETY: the socket is open, and the call writes only these two numbers.
    match unsafe { libc::getpeereid(descriptor, &raw mut user, &raw mut group) } {
        0 => Ok(user),
        _ => Err(io::Error::last_os_error()),
    }
}
