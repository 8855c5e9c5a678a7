//! Changes the settings of apps that are configured for production, so that they suit `pmr dev`.

use std::path::Path;

use pmr_core::process_file::AppEntry;
use pmr_core::spec::{
    Extensions, IgnorePatterns, Millis, RejectionPolicy, Settings, Spec, Toggle, WatchPaths,
};

use crate::args::DevArgs;
use crate::view::Output;

/// The extensions that nodemon watches by default.
const DEFAULT_EXTENSIONS: [&str; 4] = ["js", "mjs", "cjs", "json"];

/// Adapts every app to running in a terminal, and to restarting only when its files change.
pub(super) fn apply(apps: &mut [AppEntry], args: &DevArgs, output: &Output) {
    // This must come first, because it reads `autorestart`, which is overridden below.
    remove_unsatisfiable_dependencies(apps);

    for entry in apps {
        configure_watching(entry, args);
        disable_files_and_transports(&mut entry.spec.settings);
        disable_automatic_restarts(&mut entry.spec.settings);
        disable_release_checks(&mut entry.spec.settings);
        add_local_tools_to_path(&mut entry.spec);

        let Spec { settings, caller, .. } = &mut entry.spec;
        settings.autostart = None;
        settings.treekill = None;
        settings.unhandled_rejections.get_or_insert(RejectionPolicy::Exit);

        // The app writes to a pipe, so it cannot tell that its output ends up on a terminal.
        if output.stdout.colour && caller.env.get("FORCE_COLOR").is_none() {
            caller.env.set("FORCE_COLOR", "1");
        }
    }
}

/// Removes dependencies on servers that never report that they are ready.
///
/// `pmr dev` turns `autorestart` off. Such a server then looks like a one-off job, and the apps
/// that depend on it would wait for it to exit.
fn remove_unsatisfiable_dependencies(apps: &mut [AppEntry]) {
    let mut servers_without_readiness = Vec::new();
    for AppEntry { spec, .. } in apps.iter() {
        let settings = &spec.settings;
        let reports_readiness = settings.wait_ready() || settings.health_check().is_some();
        if settings.autorestart() && !reports_readiness {
            servers_without_readiness.push(spec.name.clone());
        }
    }

    for entry in apps {
        if let Some(dependencies) = &mut entry.spec.settings.depends_on {
            dependencies.0.retain(|name| !servers_without_readiness.contains(name));
        }
    }
}

fn configure_watching(entry: &mut AppEntry, args: &DevArgs) {
    let Spec { settings, file, .. } = &mut entry.spec;
    if settings.watched_paths().is_empty() && !entry.is_prerequisite {
        settings.watch = Some(WatchPaths(vec![".".to_owned()]));
    }

    // A glob pattern, or a path that a process file names, selects files of every extension.
    let selects_all_extensions =
        |path: &String| path.contains(['*', '?']) || (file.is_some() && path != ".");
    if settings.ext.is_none() && !settings.watched_paths().iter().any(selects_all_extensions) {
        settings.ext = Some(default_extensions(settings));
    }

    // The process file is read only once. A restart when it changes would not apply the change.
    let IgnorePatterns(ignored) = settings.ignore_watch.get_or_insert(IgnorePatterns(Vec::new()));
    ignored.extend(args.ignore.iter().cloned());
    ignored.extend(file.clone());
}

/// Returns [`DEFAULT_EXTENSIONS`], and the extensions of the files in the app's command.
fn default_extensions(settings: &Settings) -> Extensions {
    let script_words = settings.script.as_deref().unwrap_or_default().split_whitespace();
    let args = settings.args.iter().flatten().map(String::as_str);
    let command_extensions =
        script_words.chain(args).filter_map(|word| Path::new(word).extension()?.to_str());
    let extensions = DEFAULT_EXTENSIONS.into_iter().chain(command_extensions);
    Extensions(extensions.map(str::to_owned).collect())
}

/// Sends the app's output to the terminal only, and writes no pid file.
fn disable_files_and_transports(settings: &mut Settings) {
    let dev_null = Some("/dev/null".to_owned());
    settings.out_file = dev_null.clone();
    settings.error_file = dev_null.clone();
    settings.pid_file = dev_null;

    settings.log_file = None;
    settings.log_type = None;
    settings.disable_logs = None;
    settings.transports = None;
}

fn disable_automatic_restarts(settings: &mut Settings) {
    settings.autorestart = Some(false);

    // An app that is paused at a breakpoint fails its health checks, and must not be replaced.
    if let Some(check) = settings.health_check.as_mut().and_then(Toggle::on_mut) {
        check.unhealthy_threshold = u32::MAX;
    }
}

/// Has every change run from the working folder, even if it is broken. `pre_start` stays, because it
/// may build the program.
fn disable_release_checks(settings: &mut Settings) {
    settings.probation = Some(Millis(0));
    settings.post_start = None;
    settings.keep_releases = None;
    settings.shared = None;
    settings.disposable = None;
}

/// Puts `node_modules/.bin` first on the app's `PATH`, as nodemon does.
///
/// `--exec ts-node` then finds the project's own copy.
fn add_local_tools_to_path(spec: &mut Spec) {
    let app_folder = Path::new(spec.settings.cwd.as_deref().unwrap_or("."));
    let tools_folder = app_folder.join("node_modules/.bin");
    if !tools_folder.is_dir() {
        return;
    }

    let mut folders = vec![tools_folder];
    folders.extend(std::env::split_paths(spec.caller.env.get("PATH").unwrap_or_default()));
    if let Ok(path) = std::env::join_paths(folders) {
        spec.caller.env.set("PATH", path);
    }
}
