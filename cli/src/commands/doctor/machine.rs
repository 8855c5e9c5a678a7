//! Checks of what the kernel allows, and of what is running out.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::statvfs;
use nix::unistd::geteuid;
use pmr_core::plan::{Plan, SocketPassing};
use pmr_core::protocol::DaemonInfo;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::Spec;
use pmr_core::store::home::Home;
use pmr_core::{Error, Result};
use pmr_daemon::trial;

use super::{Finding, or_ok};
use crate::view;

/// What fails is a fault only if an app relies on it.
pub(super) fn hand_overs(plans: &[(&Spec, Result<Plan>)]) -> Vec<Finding> {
    let used: Vec<SocketPassing> =
        plans.iter().filter_map(|(_, plan)| Some(plan.as_ref().ok()?.command.hand_over)).collect();
    if let Err(reason) = trial::steering() {
        let error = Error::new(format!("no port can be shared, as connections cannot be steered: {reason}"))
            .next("Bring up loopback and allow SO_ATTACH_REUSEPORT_CBPF, or run apps in fork mode with -x");
        return vec![Finding::fault_if(used.iter().any(|&it| it != SocketPassing::None), error)];
    }
    let mut findings = vec![Finding::ok("Node clusters and --listen can share a port")];
    findings.push(match trial::interception(&["/proc/self/exe", "doctor", "--trial-server"]) {
        Ok(()) => Finding::ok("other programs can too, by interception"),
        Err(reason) => Finding::fault_if(
            used.contains(&SocketPassing::Intercept),
            Error::new(format!("other programs cannot, as interception fails: {reason}")).next(
                "It needs Linux 5.9, seccomp and ptrace access to children. Or use --listen, or -x",
            ),
        ),
    });
    findings.extend(trial::counting().err().map(|reason| {
        let error = Error::new(format!(
            "connections cannot be counted, so every drain lasts its whole timeout: {reason}"
        ));
        Finding::warning(error.next("Run `sudo modprobe tcp_diag`"))
    }));
    findings
}

pub(super) fn open_files(daemon: Option<&DaemonInfo>, apps: &[AppReport]) -> Vec<Finding> {
    /// The daemon raises its own limit to the hard one, and needs a handful for each worker.
    const LOW: u64 = 4096;
    let raise = "Raise `ulimit -n`, or LimitNOFILE in a unit";
    let workers = view::workers_by_id(apps).into_iter().filter_map(|(app, slot)| {
        let fix = format!("{raise}; then `pmr reload {} --update-env`", slot.id);
        Some((format!("{} worker {}", app.name, slot.id), slot.pid?, fix))
    });
    let daemon =
        daemon.map(|it| ("the daemon".to_owned(), it.pid, format!("{raise}; then start it anew")));
    let crowded = daemon.into_iter().chain(workers).filter_map(|(who, pid, fix)| {
        let (open, limit) = descriptors(pid).filter(|&(open, limit)| is_nearly_all(open, limit))?;
        let error = Error::new(format!("{who} has {open} files open, of the {limit} that it may"));
        Some(Finding::fault_if(open >= limit, error.next(fix)))
    });
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default();
    let low = (hard < LOW).then(|| {
        Finding::warning(Error::new(format!("this shell allows no more than {hard}")).next(raise))
    });
    or_ok(
        crowded.chain(low),
        format!("nothing is near its limit; an app started from here may have {soft}"),
    )
}

fn is_nearly_all(used: u64, limit: u64) -> bool {
    used >= limit - limit / 5
}

/// How many a process has open, and its limit.
fn descriptors(pid: u32) -> Option<(u64, u64)> {
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).ok()?;
    let values = limits.lines().find_map(|line| line.strip_prefix("Max open files"))?;
    let limit = values.split_whitespace().next()?.parse().ok()?;
    Some((fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count() as u64, limit))
}

/// Running out is no fault: pmr then polls.
pub(super) fn watches(specs: &[Spec]) -> Finding {
    let watchers = specs.iter().filter(|spec| !spec.settings.watched_paths().is_empty()).count();
    let in_use = inotify_instances();
    let mut amounts = Vec::new();
    for (what, used) in [("watches", in_use.iter().sum()), ("instances", in_use.len() as u64)] {
        let setting = fs::read_to_string(format!("/proc/sys/fs/inotify/max_user_{what}"));
        let Some(limit) = setting.ok().and_then(|text| text.trim().parse::<u64>().ok()) else {
            let error = Error::new("the limits of inotify cannot be read");
            return Finding::warning(error.next("If changes go unnoticed, use --poll"));
        };
        if is_nearly_all(used, limit) {
            let cause = format!(
                "{used} of {limit} inotify {what} are in use, and {watchers} apps watch files"
            );
            let fix =
                format!("Run `sudo sysctl fs.inotify.max_user_{what}={}`", (limit * 4).max(1024));
            return Finding::warning(Error::new(cause).next(fix));
        }
        amounts.push(format!("{used} of {limit} {what}"));
    }
    Finding::ok(format!("{} of inotify are in use", amounts.join(" and ")))
}

/// How many watches each of this user's instances has. The limits are for all of them together.
fn inotify_instances() -> Vec<u64> {
    let listing = |folder: &Path| folder.read_dir().into_iter().flatten().flatten();
    let is_ours = |process: &fs::DirEntry| {
        process.file_name().to_string_lossy().parse::<u32>().is_ok()
            && process.metadata().is_ok_and(|it| it.uid() == geteuid().as_raw())
    };
    let mut instances = Vec::new();
    for process in listing("/proc".as_ref()).filter(is_ours).map(|process| process.path()) {
        for descriptor in listing(&process.join("fd")) {
            if descriptor.path().read_link().is_ok_and(|it| it == Path::new("anon_inode:inotify")) {
                let details =
                    fs::read_to_string(process.join("fdinfo").join(descriptor.file_name()));
                instances.push(details.unwrap_or_default().matches("inotify wd:").count() as u64);
            }
        }
    }
    instances
}

/// Each file system that holds the home or a log.
pub(super) fn disks(home: &Home, apps: &[AppReport]) -> Vec<Finding> {
    let logs = apps.iter().flat_map(|app| &app.slots).filter_map(|slot| slot.logs.as_ref());
    let files = logs.flat_map(|logs| [&logs.out, &logs.error, &logs.combined]).flatten();
    let folders = files.filter(|file| file.is_file()).filter_map(|file| file.parent());
    let mut by_device = BTreeMap::new();
    for folder in home.root().ancestors().find(|path| path.exists()).into_iter().chain(folders) {
        by_device.entry(folder.metadata().ok().map(|it| it.dev())).or_insert(folder);
    }
    by_device.into_values().map(disk).collect()
}

fn disk(folder: &Path) -> Finding {
    const FULL: u64 = 1 << 20;
    const AMPLE: u64 = 1 << 30;
    let shown = folder.display();
    let disk = match statvfs(folder) {
        Ok(disk) => disk,
        Err(reason) => {
            return Finding::warning(
                Error::new(format!("cannot measure {shown}: {reason}")).next("Check it with `df`"),
            );
        }
    };
    let free = disk.blocks_available() * disk.fragment_size();
    let message = format!("{} free for {shown}", view::format_bytes(free));
    // Some file systems have no fixed number of inodes, and report none.
    if disk.files() > 0 && disk.files_available() == 0 {
        Finding::fault(Error::new(format!("{message}, but no inodes")).next("Delete files there"))
    } else if free < FULL || (free < AMPLE && disk.blocks_available() < disk.blocks() / 10) {
        let fix = "Make room: `pmr flush` empties the logs, and --log-max-total bounds them";
        Finding::fault_if(free < FULL, Error::new(message).next(fix))
    } else {
        Finding::ok(message)
    }
}
