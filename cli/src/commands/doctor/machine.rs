//! Checks the machine: the kernel features that pmr needs, and resources that can run out.

use std::collections::BTreeMap;
use std::fs::{self, DirEntry};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::sys::resource::{Resource, getrlimit};
use nix::sys::statvfs::statvfs;
use nix::unistd::geteuid;
use pmr_core::Error;
use pmr_core::plan::SocketPassing;
use pmr_core::protocol::DaemonInfo;
use pmr_core::protocol::report::AppReport;
use pmr_core::spec::Spec;
use pmr_core::store::home::Home;
use pmr_daemon::self_test;

use super::PlannedApp;
use super::finding::{Finding, FindingSeverity, problems_or_ok};
use crate::view;

/// A lower hard limit on open files gets a warning. The daemon raises its soft limit to the hard
/// limit, and needs several descriptors for each worker.
const MIN_OPEN_FILES_LIMIT: u64 = 4096;

const RAISE_OPEN_FILES_LIMIT: &str = "Raise `ulimit -n`, or LimitNOFILE in a unit";

/// A disk with less free space than this is full.
const FULL_DISK_FREE_BYTES: u64 = 1 << 20;

/// A disk with this much free space gets no warning, however large the disk is.
const AMPLE_FREE_BYTES: u64 = 1 << 30;

const TEST_SERVER: [&str; 3] = ["/proc/self/exe", "doctor", "--trial-server"];

/// Tests the kernel features that let workers share a port.
///
/// A missing feature is a fault if an app relies on it, and otherwise a warning.
pub(super) fn check_port_sharing(apps: &[PlannedApp]) -> Vec<Finding> {
    let methods_in_use: Vec<SocketPassing> = apps
        .iter()
        .filter_map(|app| app.plan.as_ref().ok())
        .map(|plan| plan.command.hand_over)
        .collect();

    if let Err(reason) = self_test::steering() {
        let is_needed = methods_in_use.iter().any(|&method| method != SocketPassing::None);
        let cause = format!("no port can be shared, as connections cannot be steered: {reason}");
        let error = Error::new(cause).next(
            "Bring up loopback and allow SO_ATTACH_REUSEPORT_CBPF, or run apps in fork mode \
             with -x",
        );
        return vec![Finding::new(FindingSeverity::fault_or_warning(is_needed), error)];
    }
    let mut findings = vec![Finding::ok("Node clusters and --listen can share a port")];

    match self_test::interception(&TEST_SERVER) {
        Ok(()) => findings.push(Finding::ok("other programs can too, by interception")),
        Err(reason) => {
            let is_needed = methods_in_use.contains(&SocketPassing::Intercept);
            let cause = format!("other programs cannot, as interception fails: {reason}");
            let error = Error::new(cause).next(
                "It needs Linux 5.9, seccomp and ptrace access to children. Or use --listen, or -x",
            );
            findings.push(Finding::new(FindingSeverity::fault_or_warning(is_needed), error));
        }
    }

    match self_test::tracing(&TEST_SERVER) {
        Ok(()) => findings.push(Finding::ok("their keep-alive clients can be asked to reconnect")),
        Err(reason) => findings.push(Finding::warning(
            format!(
                "a reload can cut the keep-alive clients of servers other than Node, as {reason}"
            ),
            "Set kernel.yama.ptrace_scope to 0 or 1; in a container, add the capability SYS_PTRACE",
        )),
    }

    if let Err(reason) = self_test::counting() {
        let message = format!(
            "connections cannot be counted, so every drain lasts its whole timeout: {reason}"
        );
        findings.push(Finding::warning(message, "Run `sudo modprobe tcp_diag`"));
    }
    findings
}

/// Reports the processes that are near their limit on open files, and a low limit in this shell.
pub(super) fn check_open_files(daemon: Option<&DaemonInfo>, apps: &[AppReport]) -> Vec<Finding> {
    let mut problems = Vec::new();
    if let Some(daemon) = daemon {
        problems.extend(open_files_problem(daemon.pid, "the daemon", "start it anew"));
    }
    for (app, slot) in view::workers_by_id(apps) {
        let Some(pid) = slot.pid else { continue };
        let name = format!("{} worker {}", app.name, slot.id);
        let restart = format!("`pmr reload {} --update-env`", slot.id);
        problems.extend(open_files_problem(pid, &name, &restart));
    }

    let (soft_limit, hard_limit) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default();
    if hard_limit < MIN_OPEN_FILES_LIMIT {
        let message = format!("this shell allows no more than {hard_limit}");
        problems.push(Finding::warning(message, RAISE_OPEN_FILES_LIMIT));
    }

    let ok_message =
        format!("nothing is near its limit; an app started from here may have {soft_limit}");
    problems_or_ok(problems, ok_message)
}

/// Returns a finding if the process is near its limit. `restart` says how to apply a new limit.
fn open_files_problem(pid: u32, name: &str, restart: &str) -> Option<Finding> {
    let limit = open_files_soft_limit(pid)?;
    let open = fs::read_dir(format!("/proc/{pid}/fd")).ok()?.count() as u64;
    if !is_near_limit(open, limit) {
        return None;
    }

    let error = Error::new(format!("{name} has {open} files open, of the {limit} that it may"))
        .next(format!("{RAISE_OPEN_FILES_LIMIT}; then {restart}"));
    Some(Finding::new(FindingSeverity::fault_or_warning(open >= limit), error))
}

fn open_files_soft_limit(pid: u32) -> Option<u64> {
    let limits = fs::read_to_string(format!("/proc/{pid}/limits")).ok()?;
    let values = limits.lines().find_map(|line| line.strip_prefix("Max open files"))?;
    values.split_whitespace().next()?.parse().ok()
}

/// Whether at least 80% of `limit` is used.
fn is_near_limit(used: u64, limit: u64) -> bool {
    used >= limit - limit / 5
}

/// Checks this user's inotify watches and instances against their limits.
///
/// Running out is only a warning, because pmr then polls for changes.
pub(super) fn check_inotify(specs: &[Spec]) -> Finding {
    let watching_apps =
        specs.iter().filter(|spec| !spec.settings.watched_paths().is_empty()).count();
    let usage = InotifyUsage::of_current_user();

    let mut summaries = Vec::new();
    for (resource, used) in [("watches", usage.watches), ("instances", usage.instances)] {
        let Some(limit) = inotify_limit(resource) else {
            return Finding::warning(
                "the limits of inotify cannot be read",
                "If changes go unnoticed, use --poll",
            );
        };
        if is_near_limit(used, limit) {
            let suggested_limit = (limit * 4).max(1024);
            return Finding::warning(
                format!(
                    "{used} of {limit} inotify {resource} are in use, and {watching_apps} apps \
                     watch files"
                ),
                format!("Run `sudo sysctl fs.inotify.max_user_{resource}={suggested_limit}`"),
            );
        }
        summaries.push(format!("{used} of {limit} {resource}"));
    }
    Finding::ok(format!("{} of inotify are in use", summaries.join(" and ")))
}

fn inotify_limit(resource: &str) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/sys/fs/inotify/max_user_{resource}")).ok()?;
    text.trim().parse().ok()
}

#[derive(Default)]
struct InotifyUsage {
    instances: u64,
    watches: u64,
}

impl InotifyUsage {
    /// Counts across all of this user's processes, because they share the limits.
    fn of_current_user() -> Self {
        let mut usage = Self::default();
        for process in readable_entries(Path::new("/proc")).filter(is_own_process) {
            usage.add_process(&process.path());
        }
        usage
    }

    fn add_process(&mut self, proc_folder: &Path) {
        for descriptor in readable_entries(&proc_folder.join("fd")) {
            let target = descriptor.path().read_link().unwrap_or_default();
            if target != Path::new("anon_inode:inotify") {
                continue;
            }

            let fdinfo_path = proc_folder.join("fdinfo").join(descriptor.file_name());
            let fdinfo = fs::read_to_string(fdinfo_path).unwrap_or_default();
            self.instances += 1;
            self.watches += fdinfo.matches("inotify wd:").count() as u64;
        }
    }
}

/// Lists a folder, and ignores errors. A process can exit while its folder in `/proc` is read.
fn readable_entries(folder: &Path) -> impl Iterator<Item = DirEntry> {
    folder.read_dir().into_iter().flatten().flatten()
}

/// Whether an entry of `/proc` is a process of this user.
fn is_own_process(entry: &DirEntry) -> bool {
    let is_process = entry.file_name().to_string_lossy().parse::<u32>().is_ok();
    is_process && entry.metadata().is_ok_and(|metadata| metadata.uid() == geteuid().as_raw())
}

/// Checks the free space of each file system that holds the home or a log file.
pub(super) fn check_disks(home: &Home, apps: &[AppReport]) -> Vec<Finding> {
    // If the home does not exist yet, its nearest ancestor stands for it.
    let mut folders = Vec::from_iter(home.root().ancestors().find(|path| path.exists()));
    for logs in apps.iter().flat_map(|app| &app.slots).filter_map(|slot| slot.logs.as_ref()) {
        for file in [&logs.out, &logs.error, &logs.combined].into_iter().flatten() {
            if file.is_file() {
                folders.extend(file.parent());
            }
        }
    }

    let mut folder_by_device = BTreeMap::new();
    for folder in folders {
        let device = folder.metadata().ok().map(|metadata| metadata.dev());
        folder_by_device.entry(device).or_insert(folder);
    }
    folder_by_device.into_values().map(check_disk).collect()
}

fn check_disk(folder: &Path) -> Finding {
    let disk = match statvfs(folder) {
        Ok(disk) => disk,
        Err(reason) => {
            let message = format!("cannot measure {}: {reason}", folder.display());
            return Finding::warning(message, "Check it with `df`");
        }
    };
    let free_bytes = disk.blocks_available() * disk.fragment_size();
    let message = format!("{} free for {}", view::format_bytes(free_bytes), folder.display());

    // Some file systems have no fixed number of inodes, and report a total of 0.
    let is_out_of_inodes = disk.files() > 0 && disk.files_available() == 0;
    let is_under_a_tenth_free = disk.blocks_available() < disk.blocks() / 10;
    let make_room = "Make room: `pmr flush` empties the logs, and --log-max-total bounds them";
    if is_out_of_inodes {
        Finding::fault(format!("{message}, but no inodes"), "Delete files there")
    } else if free_bytes < FULL_DISK_FREE_BYTES {
        Finding::fault(message, make_room)
    } else if free_bytes < AMPLE_FREE_BYTES && is_under_a_tenth_free {
        Finding::warning(message, make_room)
    } else {
        Finding::ok(message)
    }
}
