//! An opening of a database, and how its calls reach the pages: at once in the holder, and otherwise through a client.

use super::client::Client;
use super::holding::Share;
use super::site::{RETRY, Site, Wait};
use super::wire::{Answer, Broken, Envelope, MAX_HEAD, Message, malformed};
use crate::calls::{self, Call, Context, Flush, Leases};
use crate::engine::{Engine, closed};
use crate::local::{Progress, Scope};
use crate::log::Draft;
use crate::options::Options;
use crate::warnings::Warnings;
use calico_os::{Process, TICK};
use calico_pool::storage::Directory;
use calico_request::{Error, ErrorKind, Result};
use parking_lot::{Mutex, ReentrantMutex};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

pub(crate) struct Opening {
    /// A temporary database has none.
    pub site: Option<Site>,
    pub options: Options,
    closed: AtomicBool,
    first: Generation,
}

/// The link of the process that opened the database, or of a child that was forked from it.
struct Generation {
    process: Process,
    link: Link,
    child: OnceLock<Box<Generation>>,
}

impl Generation {
    fn new() -> Self {
        Self { process: Process::current(), link: Link::default(), child: OnceLock::new() }
    }
}

impl Drop for Generation {
    fn drop(&mut self) {
        if !self.process.is_current() {
            // The threads, locks and I/O rings are the parent's, so a child leaves everything alone.
            std::mem::forget(std::mem::take(&mut self.link));
        }
    }
}

/// What one process has of an opening.
#[derive(Default)]
pub(crate) struct Link {
    /// Those of its calls that ran in this process.
    pub leases: Leases,
    /// Once this process has the pages, it keeps them until it closes.
    held: OnceLock<Share>,
    client: Mutex<Option<Arc<Client>>>,
    /// Held to take the lock, to adopt a client, and to close.
    reaching: Mutex<()>,
    /// Whether a holder has taken writes that it may not have made durable.
    has_unsynced: AtomicBool,
    pub warnings: Warnings,
    /// For a temporary database.
    pub(super) numbering: ReentrantMutex<()>,
}

impl Link {
    #[inline]
    pub fn engine(&self) -> Option<&Arc<Engine>> {
        self.held.get().map(|share| &share.engine)
    }

    /// While this stays the same, so do the names and the settings of all collections.
    pub fn epoch(&self) -> Option<u64> {
        match self.engine() {
            Some(engine) => Some(engine.state.epoch.load(SeqCst)),
            None => self.client()?.epoch(),
        }
    }

    fn client(&self) -> Option<Arc<Client>> {
        self.client.lock().clone()
    }
}

/// Stands for something that a call has left open in the holder, and ends it.
pub(crate) struct Lease {
    pub number: u64,
    process: Process,
    opening: Arc<Opening>,
    /// Whether the holder may have it.
    is_open: AtomicBool,
}

impl Lease {
    pub fn new(opening: &Arc<Opening>) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        let (number, process) = (NEXT.fetch_add(1, SeqCst), Process::current());
        Self { number, process, opening: opening.clone(), is_open: true.into() }
    }

    pub fn is_open(&self) -> bool {
        self.is_open.load(SeqCst)
    }

    pub fn is_inherited(&self) -> bool {
        !self.process.is_current()
    }

    /// For one that the holder has ended by itself.
    pub fn forget(&self) {
        self.is_open.store(false, SeqCst);
    }

    pub fn end(&self) {
        if self.is_open.swap(false, SeqCst) && !self.is_inherited() {
            let link = self.opening.own_link();
            if link.leases.remove(self.number).is_none() {
                link.client().inspect(|client| client.end(self.number));
            }
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.end();
    }
}

/// What goes with a call.
#[derive(Default)]
pub(crate) struct Request<'p> {
    /// The lease of its snapshot or transaction, and whether that writes.
    pub session: Option<(u64, bool)>,
    pub draft: Draft,
    pub progress: Progress<'p>,
    /// Its caller has no way to fail. So it is not interrupted, and soon gives up on a holder that is stopped.
    pub is_quiet: bool,
}

fn check_may_write(path: &Path) -> Result<()> {
    calico_os::check_may_write(path).map_err(|cause| {
        let advice = "To read it only, open it with read_only=True";
        Error::new(ErrorKind::Io, format!("cannot write to {}: {cause}. {advice}", path.display()))
    })
}

impl Opening {
    fn new(site: Option<Site>, options: Options) -> Self {
        Self { site, options, closed: false.into(), first: Generation::new() }
    }

    /// For a database that only this process can reach.
    pub fn of(share: Share) -> Self {
        let opening = Self::new(None, share.engine.state.options.clone());
        opening.first.link.held.get_or_init(|| share);
        opening
    }

    pub fn open(path: &Path, options: Options) -> Result<Self> {
        drop(options.pool()?);
        if !path.exists() && (options.read_only || !options.create) {
            let message = format!("there is no database at {}", path.display());
            return Err(Error::new(ErrorKind::NotFound, message));
        } else if !options.read_only {
            if path.exists() {
                check_may_write(path)?;
            }
            Directory::create(path)?;
        }
        let site = Site::new(path)?;
        let mut opening = Self::new(Some(site.clone()), options);
        let link = &opening.first.link;
        opening.reach(link, (&site, path), &mut Wait::new(&site, Some(&opening.options)))?;
        if let Some(engine) = link.engine() {
            opening.options.check_against(&engine.state.options)?;
        }
        // Whoever takes over must find the database that was opened.
        opening.options.create = false;
        Ok(opening)
    }

    #[inline]
    pub fn own_link(&self) -> &Link {
        let mut generation = &self.first;
        while !generation.process.is_current() {
            generation = generation.child.get_or_init(|| Generation::new().into());
        }
        &generation.link
    }

    /// The same, unless it is closed.
    #[inline]
    pub fn link(&self) -> Result<&Link> {
        if self.closed.load(SeqCst) { Err(closed()) } else { Ok(self.own_link()) }
    }

    /// Gives the link its pages, or a client.
    fn reach(&self, link: &Link, (site, path): (&Site, &Path), wait: &mut Wait<'_>) -> Result<()> {
        // `wait` may call the user's hook, and so is never used under `reaching`.
        loop {
            let Some(reaching) = link.reaching.try_lock_for(TICK) else {
                wait.go_on()?;
                continue;
            };
            if self.link()?.engine().is_some() || link.client().is_some() {
                return Ok(());
            }
            drop(site.folder()?);
            if let Some(share) = Share::try_open(site, path, &self.options)? {
                link.held.get_or_init(|| share);
                return Ok(());
            }
            drop(reaching);
            match Client::connect(site, &self.options, wait) {
                Ok(client) => {
                    let _reaching = link.reaching.lock();
                    self.link()?.client.lock().get_or_insert(client);
                    return Ok(());
                }
                Err(Broken::Lost) => wait.knock()?,
                Err(Broken::Failed(error)) => return Err(error),
            }
            wait.go_on()?;
            std::thread::sleep(RETRY);
        }
    }

    /// Makes a write in this process durable, if this opening asks for that and the one that took the lock did not.
    #[inline]
    pub fn settle(&self, engine: &Engine) -> Result<()> {
        if self.options.sync && !engine.state.options.sync {
            engine.writer()?.flush()
        } else {
            Ok(())
        }
    }

    /// Has the holder run a call, whichever process that is by then.
    pub fn call<C: Call>(&self, call: &C, mut request: Request<'_>) -> Result<C::Answer> {
        let wants_progress = request.progress.is_some();
        let mut envelope =
            Envelope { session: request.session, wants_progress, ..Envelope::default() };
        let link = self.link()?;
        if link.engine().is_none() {
            let answer = self.send(link, call, &mut request, &mut envelope);
            if let Some(answer) = answer.map_err(|error| in_doubt::<C>(error, &envelope))? {
                return answer;
            }
        }
        let engine = link.engine().ok_or_else(closed)?;
        engine.state.check_open()?;
        let answer = link.leases.with_session(request.session, |session| {
            let Request { draft, progress, .. } = request;
            let scope = Scope { engine, session, write: envelope.write };
            let context =
                Context { scope, draft, progress, leases: &link.leases, is_client: false };
            calls::run(call, context, envelope.is_repeated)
        })?;
        if C::WRITES && envelope.session.is_none() {
            self.settle(engine)?;
        }
        Ok(answer)
    }

    /// Sends a call until some holder answers. `None` if this process has become the holder.
    fn send<C: Call>(
        &self,
        link: &Link,
        call: &C,
        request: &mut Request<'_>,
        envelope: &mut Envelope,
    ) -> Result<Option<Result<C::Answer>>> {
        let site = self.site.as_ref().ok_or_else(|| {
            Error::new(ErrorKind::Closed, "a temporary database cannot be used after a fork")
        })?;
        let mut wait = Wait::new(site, (!request.is_quiet).then_some(&self.options));
        while link.engine().is_none() {
            let Some(client) = link.client() else {
                self.reach(link, (site, &site.path), &mut wait)?;
                continue;
            };
            match exchange(&client, call, request, envelope, &mut wait) {
                Ok((outcome, warnings)) => {
                    warnings.into_iter().for_each(|warning| link.warnings.push(warning));
                    link.has_unsynced.fetch_or(C::WRITES && !self.options.sync, SeqCst);
                    return Ok(Some(outcome));
                }
                Err(Broken::Failed(error)) => return Err(error),
                Err(Broken::Lost) => {
                    envelope.is_repeated = envelope.write.is_some();
                    link.client.lock().take_if(|current| Arc::ptr_eq(current, &client));
                    wait.go_on()?;
                }
            }
        }
        Ok(None)
    }

    /// Ends this opening in this process.
    pub fn close(&self) -> Result<()> {
        let link = self.own_link();
        let flushed = match link.has_unsynced.swap(false, SeqCst) {
            true => self.call(&Flush {}, Request::default()),
            false => Ok(()),
        };
        self.closed.store(true, SeqCst);
        let _reaching = link.reaching.lock();
        link.leases.clear();
        link.client.lock().take().inspect(|client| client.close());
        link.held.get().map_or(Ok(()), Share::close).and(flushed)
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        // There may be no caller left to interrupt it.
        self.options.forget_hooks();
        let _ = self.close();
    }
}

fn exchange<C: Call>(
    client: &Client,
    call: &C,
    request: &mut Request<'_>,
    envelope: &mut Envelope,
    wait: &mut Wait<'_>,
) -> Result<Answer<C::Answer>, Broken> {
    let mut connection = client.take(wait)?;
    let mut sent = *envelope;
    // A transaction's writes are logged only by its commit.
    if C::WRITES && sent.session.is_none() {
        sent.write.get_or_insert_with(|| connection.next_write());
    }
    let message = Message::new(C::TAG).with(&sent)?.with(call)?;
    if message.head_len() > MAX_HEAD {
        let refusal = Error::invalid(format!(
            "while another process holds the database, a call's filters and vectors may take {MAX_HEAD} bytes, not {}",
            message.head_len()
        ));
        client.put_back(connection);
        return Ok((Err(refusal), Vec::new()));
    }
    *envelope = sent;
    let answer = connection.call(message, request.draft.bytes(), wait, &mut request.progress)?;
    client.put_back(connection);
    Ok(postcard::from_bytes(&answer).map_err(malformed)?)
}

/// Adds to the error of a write that got no answer what may have become of it.
fn in_doubt<C: Call>(error: Error, envelope: &Envelope) -> Error {
    let message = match envelope.write {
        Some(_) => format!("{error}. The write may still take effect, whole and at most once"),
        None if C::WRITES && error.kind() == ErrorKind::Locked => {
            format!("{error}. Nothing was changed")
        }
        None => error.to_string(),
    };
    Error::unanswered(error.kind(), message)
}
