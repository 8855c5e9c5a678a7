//! The folders of one environment on one host.

use std::fs;
use std::io::{
    ErrorKind, {self},
};
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use pmr_core::spec::CallerContext;
use pmr_core::{Context, Error, Result};
use regex_lite::Regex;

/// Beside `releases/`. It counts as a release, but is never removed.
pub(super) const PM2_CHECKOUT: &str = "source";

pub(super) struct DeployDir {
    /// With no symlink in it, if it exists.
    root: PathBuf,
}

impl DeployDir {
    /// A relative `path` starts from where `ssh` has logged in.
    pub(super) fn at(path: &str, create: bool) -> Result<Self> {
        let here = std::env::current_dir().cannot("find the current folder")?;
        let caller = CallerContext::capture();
        let site = Self { root: caller.resolve_path(&here, path) };
        if create {
            for folder in [site.releases(), site.shared(), site.own()] {
                fs::create_dir_all(&folder).cannot(format_args!("create {}", folder.display()))?;
            }
            // Under pm2 the code is one folder deep, so hooks and apps say `../shared`.
            let _ = symlink("../shared", site.releases().join("shared"));
        }
        Ok(Self { root: site.root.canonicalize().unwrap_or(site.root) })
    }

    /// What only pmr uses.
    pub(super) fn own(&self) -> PathBuf {
        self.root.join(".pmr-deploy")
    }

    pub(super) fn current(&self) -> PathBuf {
        self.root.join("current")
    }

    pub(super) fn release(&self, name: &str) -> PathBuf {
        self.root.join(within_site(name))
    }

    fn releases(&self) -> PathBuf {
        self.root.join("releases")
    }

    fn shared(&self) -> PathBuf {
        self.root.join("shared")
    }

    /// What `current` says.
    pub(super) fn target(&self) -> Result<Option<PathBuf>> {
        let current = self.current();
        match current.read_link() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) if error.kind() == ErrorKind::InvalidInput => {
                Err(Error::new(format!("{} is not a symlink", current.display()))
                    .next("Move it away, and link to it under that name"))
            }
            read => read.map(Some).cannot(format_args!("read {}", current.display())),
        }
    }

    /// The name of the folder that `current` leads to.
    pub(super) fn current_name(&self) -> Result<Option<String>> {
        Ok(self.target()?.and_then(|target| Some(target.file_name()?.display().to_string())))
    }

    pub(super) fn point_to_release(&self, name: &str) -> Result<()> {
        self.point_to(Some(&within_site(name)))
    }

    /// In one step: there is no moment without a `current`.
    pub(super) fn point_to(&self, target: Option<&Path>) -> Result<()> {
        let (draft, current) = (self.own().join("next"), self.current());
        let _ = fs::remove_file(&draft);
        let moved = match target {
            Some(target) => symlink(target, &draft).and_then(|()| fs::rename(&draft, &current)),
            None => remove(&current),
        };
        moved.cannot(format_args!("move {}", current.display()))
    }

    /// So that what was built lasts through a power cut.
    pub(super) fn sync(&self) -> Result<()> {
        let root = fs::File::open(&self.root);
        root.and_then(|root| Ok(rustix::fs::syncfs(root)?)).cannot("write the release to disk")
    }

    /// The name of the release that holds `path`. An app that has never run may say `current`.
    pub(super) fn folder_of(&self, path: &Path) -> Option<String> {
        let mut parts = path.strip_prefix(&self.root).ok()?.iter().map(|part| part.to_str());
        match (parts.next()??, parts.next().flatten()) {
            ("releases", Some(name)) if name != "shared" => Some(name.to_owned()),
            (name @ (PM2_CHECKOUT | "current"), _) => Some(name.to_owned()),
            _ => None,
        }
    }

    /// `path`, leading into this release if it leads through `current`.
    pub(super) fn pin(&self, path: &str, release: &str) -> String {
        let inner =
            Path::new(path).strip_prefix(self.current()).ok().filter(|_| release != "current");
        inner.map_or_else(
            || path.to_owned(),
            |it| self.release(release).join(it).display().to_string(),
        )
    }

    /// The folders in `releases/` that have a name of ours.
    pub(super) fn folders(&self) -> Vec<String> {
        let ours = Regex::new(r"^\d{8}-\d{6}-[0-9a-f]{7}(-\d+)?$").expect("a valid pattern");
        let entries = fs::read_dir(self.releases()).into_iter().flatten().flatten();
        let names = entries.filter_map(|entry| entry.file_name().into_string().ok());
        names.filter(|name| ours.is_match(name)).collect()
    }

    /// The releases that some process runs in, or has among its arguments.
    pub(super) fn occupied(&self) -> Vec<String> {
        let paths_of = |process: fs::DirEntry| {
            let process = process.path();
            let arguments = fs::read(process.join("cmdline")).unwrap_or_default();
            let arguments = String::from_utf8_lossy(&arguments);
            let links = ["cwd", "exe"].into_iter().flat_map(|link| process.join(link).read_link());
            Vec::from_iter(arguments.split('\0').map(PathBuf::from).chain(links))
        };
        let paths = fs::read_dir("/proc").into_iter().flatten().flatten().flat_map(paths_of);
        paths.filter_map(|path| self.folder_of(&path)).collect()
    }

    /// Has `path` in the release lead into `shared/`. What the release has there is the first content.
    pub(super) fn share(&self, release: &str, path: &str) -> Result<()> {
        let inner: PathBuf =
            Path::new(path).components().filter(|&it| it != Component::CurDir).collect();
        let (release, lasting) = (self.release(release), self.shared().join(&inner));
        let own = release.join(&inner);
        let is_there = |path: &Path| path.symlink_metadata().is_ok();
        // A link that is committed would lead elsewhere from `shared/`, or to itself.
        let is_content = |path: &Path| is_there(path) && !path.is_symlink();
        let live = self.current().join(&inner);
        if !is_there(&lasting) && is_content(&live) {
            return Err(Error::new(format!("{} is not in shared/ yet", live.display())).next(
                format!("Move it to {}, and leave a symlink in its place", lasting.display()),
            ));
        }
        if !(is_there(&lasting) || is_content(&own) || path.ends_with('/')) {
            return Err(Error::new(format!("{} does not exist", lasting.display()))
                .next("Put it there, or end its name in `shared` with / to have a folder made"));
        }
        let share = || {
            // Through a symlink we might remove something outside the release, or in `shared/`.
            let parents = own.ancestors().skip(1).take_while(|parent| *parent != release);
            if parents.into_iter().any(Path::is_symlink) {
                return Err(io::Error::other("a symlink leads to it"));
            }
            [&own, &lasting].iter().flat_map(|it| it.parent()).try_for_each(fs::create_dir_all)?;
            match (is_there(&lasting), is_content(&own)) {
                (true, _) => {}
                (false, true) => fs::rename(&own, &lasting)?,
                (false, false) => fs::create_dir(&lasting)?,
            }
            remove(&own).and_then(|()| symlink(&lasting, &own))
        };
        share().cannot(format_args!("share {path}"))
    }
}

fn within_site(release: &str) -> PathBuf {
    Path::new(if release == PM2_CHECKOUT { "" } else { "releases" }).join(release)
}

/// Whatever it is, if it is there at all. No symlink is followed.
pub(super) fn remove(path: &Path) -> io::Result<()> {
    match path.symlink_metadata() {
        Ok(found) if found.is_dir() => fs::remove_dir_all(path),
        Ok(_) => fs::remove_file(path),
        Err(_) => Ok(()),
    }
}
