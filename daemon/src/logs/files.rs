//! The open log files. However a file is named, and by however many apps, it has one writer.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use jiff::tz::TimeZone;
use pmr_core::logs::WriterInfo;
use pmr_core::spec::Settings;
use pmr_core::store::home::Home;
use pmr_engine::Generation;

use super::archivist::Archiver;
use super::file::{Debt, Entry, LogFile, Loss, Rotation};
use super::open::{is_unread, names_descriptor};
use super::status::Status;
use crate::sys::fd_table::FdRef;
use crate::sys::fs_credentials::{
    FsCredentialsGuard, {self},
};

/// The right to write to a file. The file stays open while any exists.
#[derive(Clone)]
pub(super) struct Pen {
    file: Rc<RefCell<LogFile>>,
    pub(super) writer: WriterInfo,
}

impl Pen {
    pub(super) fn is_alone(&self) -> bool {
        // The other is the one in `Files`.
        Rc::strong_count(&self.file) == 2
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.file.borrow().is_backed_up()
    }

    pub(super) fn is_stream(&self) -> bool {
        self.file.borrow().stream().is_some()
    }

    pub(super) fn resume_line(&self, author: u64) {
        self.file.borrow_mut().resume_line(author);
    }

    pub(super) fn shares_file_with(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.file, &other.file)
    }

    pub(super) fn path(&self) -> PathBuf {
        self.file.borrow().path().to_owned()
    }
}

pub(super) struct Files {
    open: HashMap<PathBuf, Rc<RefCell<LogFile>>>,
    /// From `config.toml`.
    pub(super) defaults: Settings,
    /// The backlogs of the daemon before, until their streams are opened again.
    inherited: Vec<(PathBuf, Vec<u8>)>,
    /// Streams that are kept open only until someone has read them.
    unread: Vec<OwnedFd>,
    /// Of the open files, and of those that the daemon before had open.
    pub(super) debts: RefCell<BTreeMap<PathBuf, Debt>>,
    home: Home,
    archivist: Archiver,
    status: Status,
}

impl Files {
    pub(super) fn new(home: Home, archivist: Archiver, status: Status) -> Self {
        Self {
            open: HashMap::new(),
            defaults: Settings::default(),
            inherited: Vec::new(),
            unread: Vec::new(),
            debts: RefCell::default(),
            home,
            archivist,
            status,
        }
    }

    pub(super) fn inherit(
        &mut self,
        backlogs: Vec<(PathBuf, Vec<u8>)>,
        debts: BTreeMap<PathBuf, Debt>,
    ) {
        (self.inherited, self.debts) = (backlogs, debts.into());
    }

    /// Takes over the streams that the daemon before had open, now that the live ones are open again.
    pub(super) fn hold(&mut self, streams: Vec<OwnedFd>) {
        self.unread.extend(streams);
    }

    /// For an app that is deleted. Until then a mark that is owed is written when it next runs.
    pub(super) fn forget(&mut self, app: &str) {
        self.debts.get_mut().retain(|path, debt| debt.app != app || self.open.contains_key(path));
    }

    /// A file that nobody writes to any more is no fault of an app that `has_moved_on`.
    pub(super) fn clear_stale_faults(&self, has_moved_on: impl Fn(&str) -> bool) {
        for (path, file) in self.open.iter().filter(|(_, file)| is_idle(file)) {
            if file.borrow().debt.as_ref().is_some_and(|debt| has_moved_on(&debt.app)) {
                self.status.clear_fault(path);
            }
        }
    }

    pub(super) fn streams(&self) -> Vec<FdRef> {
        let open = self.open.values().filter_map(|file| file.borrow().stream().map(FdRef::of));
        open.chain(self.unread.iter().map(FdRef::of)).collect()
    }

    pub(super) fn take_backlogs(&mut self) -> Vec<(PathBuf, Vec<u8>)> {
        let backed_up = self.open.iter().filter(|(_, file)| file.borrow().is_backed_up());
        backed_up
            .filter_map(|(path, file)| {
                Some((path.clone(), std::mem::take(file.borrow_mut().backlog()?)))
            })
            .collect()
    }

    pub(super) fn rotation(&self, owner: Option<&Generation>) -> Rotation {
        let mut settings = self.defaults.clone();
        settings.overlay(owner.map(|owner| owner.spec.settings.clone()).unwrap_or_default());
        Rotation::new(owner.map_or("", |owner| &owner.spec.name), &settings, || {
            owner.map_or_else(TimeZone::system, |owner| owner.plan.env.time_zone())
        })
    }

    /// A file that cannot be opened now is tried again at each write.
    pub(super) fn pen(
        &mut self,
        path: &Path,
        writer: WriterInfo,
        rotation: Rotation,
        owner: Option<&Generation>,
    ) -> Pen {
        let identity = owner.and_then(|owner| owner.plan.command.identity.as_ref());
        let rotation =
            rotation.written_by(fs_credentials::identity_for_writing(path, identity, &self.home));
        let rights = FsCredentialsGuard::switch_to(rotation.writer());
        let path = true_name(path);
        drop(rights);
        let new = || {
            let mut file =
                LogFile::new(&self.home, &path, rotation.clone(), self.archivist.clone());
            file.debt = self.debts.borrow().get(&path).cloned();
            if let Some(Debt { app, loss, .. }) = &file.debt {
                self.status.set_fault(app, &path, &loss.cause(&path));
            }
            Rc::new(file.into())
        };
        let pen = Pen { file: self.open.entry(path.clone()).or_insert_with(new).clone(), writer };
        self.admit(&pen, rotation);
        for (_, bytes) in self.inherited.extract_if(.., |(stream, _)| *stream == path) {
            pen.file.borrow_mut().backlog().into_iter().for_each(|backlog| backlog.extend(&bytes));
        }
        pen
    }

    pub(super) fn reopen(&self, pen: &Pen, rotation: Rotation) {
        let writer = pen.file.borrow().writer();
        self.admit(pen, rotation.written_by(writer));
    }

    fn admit(&self, pen: &Pen, rotation: Rotation) {
        let admitted = pen.file.borrow_mut().admit(&pen.writer, rotation);
        if let Err(error) = admitted {
            tracing::warn!("cannot open {}: {error}", pen.path().display());
        }
    }

    pub(super) fn append(&self, pen: &Pen, entry: Entry, lines: &[u8]) -> Result<(), Loss> {
        self.settling(&pen.file, |file| file.append(entry, lines))
    }

    /// Clears the file's fault if `act` has marked the lines that it cost.
    fn settling<T>(&self, file: &RefCell<LogFile>, act: impl FnOnce(&mut LogFile) -> T) -> T {
        let mut file = file.borrow_mut();
        let was_in_debt = file.debt.is_some();
        let result = act(&mut file);
        if let Some(debt) = &file.debt {
            self.debts.borrow_mut().insert(file.path().to_owned(), debt.clone());
        } else if was_in_debt {
            self.debts.borrow_mut().remove(file.path());
            self.status.clear_fault(file.path());
        }
        result
    }

    pub(super) fn any_is_backed_up(&self) -> bool {
        self.open.values().any(|file| file.borrow().is_backed_up())
    }

    /// Closes the files that nobody needs. Returns how long until one needs attention again.
    pub(super) fn do_chores(&mut self, stamp: u64) -> Option<Duration> {
        let awaits_reader = |file: &LogFile| file.stream().is_some_and(is_unread);
        self.open.retain(|_, shared| {
            let file = shared.borrow();
            !is_idle(shared) || file.debt.is_some() || file.is_backed_up() || awaits_reader(&file)
        });
        self.unread.retain(|stream| is_unread(stream));
        // Nothing tells when a pipe is empty, and its reader waits for the end.
        let must_look = !self.unread.is_empty()
            || self.open.values().any(|file| is_idle(file) && awaits_reader(&file.borrow()));
        let waits =
            self.open.values().filter_map(|file| self.settling(file, |file| file.do_chores(stamp)));
        waits.chain(must_look.then_some(Duration::from_secs(1))).min()
    }
}

/// Whether no pen is left for it.
fn is_idle(file: &Rc<RefCell<LogFile>>) -> bool {
    Rc::strong_count(file) == 1
}

/// With symlinks followed, so that rotation renames the file and not a link to it.
fn true_name(path: &Path) -> PathBuf {
    // One link at a time, to stop at a `/dev/stdout` that `app.log` points to.
    let follow = |link: &PathBuf| {
        Some(link.parent()?.join(link.read_link().ok().filter(|_| !names_descriptor(link))?))
    };
    let path =
        std::iter::successors(Some(path.to_owned()), follow).take(16).last().unwrap_or_default();
    let in_true_folder = || {
        let folder = path.parent().filter(|_| !names_descriptor(&path))?;
        std::fs::create_dir_all(folder).ok()?;
        Some(folder.canonicalize().ok()?.join(path.file_name()?))
    };
    in_true_folder().unwrap_or(path)
}
