//! The servers that finish their requests on a signal other than SIGINT.

use nix::sys::signal::Signal;

pub(super) struct KnownServer {
    /// The program's name, without a version number.
    name: &'static str,
    pub(super) graceful_signal: Signal,
    /// The arguments that keep the server from daemonising, if it does so by default.
    pub(super) foreground_args: Option<&'static str>,
}

/// `tests/e2e/lifecycle/graceful_signals.rs` checks each row against the real program.
const KNOWN_SERVERS: &[KnownServer] = &[
    server("apache2", Signal::SIGWINCH, Some("-DFOREGROUND")),
    server("beam.smp", Signal::SIGTERM, None),
    server("gunicorn", Signal::SIGTERM, None),
    server("haproxy", Signal::SIGUSR1, Some("-db")),
    server("nginx", Signal::SIGQUIT, Some("-g 'daemon off;'")),
    server("php-fpm", Signal::SIGQUIT, Some("--nodaemonize")),
    server("starman", Signal::SIGQUIT, None),
    server("unicorn", Signal::SIGQUIT, None),
];

const fn server(
    name: &'static str,
    graceful_signal: Signal,
    foreground_args: Option<&'static str>,
) -> KnownServer {
    KnownServer { name, graceful_signal, foreground_args }
}

/// The interpreters whose script, or module, gives the program its name.
const INTERPRETERS: [&str; 4] = ["python", "pypy", "perl", "ruby"];

/// The options of those interpreters that take the next argument as their value.
const OPTIONS_WITH_VALUE: [&str; 4] = ["-W", "-X", "-I", "-r"];

pub(super) fn find(program_name: &str) -> Option<&'static KnownServer> {
    let name = without_version(program_name);
    KNOWN_SERVERS.iter().find(|server| server.name == name)
}

/// Returns the name of the program that a process with these arguments runs.
pub(super) fn program_name(args: &[String]) -> &str {
    let Some((first, rest)) = args.split_first() else { return "" };

    // A server may replace its arguments with a title, such as "nginx: master process /bin/nginx".
    let first_word = first.split(' ').next().unwrap_or_default();
    let is_title = first_word.ends_with(':') || !first_word.contains('/');
    let name = file_name(if is_title { first_word.trim_end_matches(':') } else { first });

    if INTERPRETERS.contains(&without_version(name)) {
        script_argument(name, rest).map_or(name, file_name)
    } else {
        name
    }
}

/// Finds the script or module among an interpreter's arguments.
fn script_argument<'a>(interpreter: &str, args: &'a [String]) -> Option<&'a str> {
    let mut args = args.iter().map(String::as_str);
    while let Some(arg) = args.next() {
        match arg {
            // The code is on the command line.
            "-c" | "-e" => return None,
            // Python's -I takes no value, unlike Perl's and Ruby's.
            "-I" if interpreter.starts_with("py") => {}
            _ if OPTIONS_WITH_VALUE.contains(&arg) => _ = args.next(),
            _ if arg.starts_with('-') => {}
            _ => return Some(arg),
        }
    }
    None
}

fn file_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// Turns `php-fpm8.2` into `php-fpm`. The 2 in `apache2` is part of the name.
fn without_version(name: &str) -> &str {
    if KNOWN_SERVERS.iter().any(|server| server.name == name) {
        return name;
    }
    name.trim_end_matches(|c: char| c.is_ascii_digit() || c == '.')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn server_of(args: &[&str]) -> Option<&'static str> {
        let args: Vec<String> = args.iter().map(ToString::to_string).collect();
        find(program_name(&args)).map(|server| server.name)
    }

    #[test]
    fn a_server_is_recognised_by_its_path_script_module_or_title() {
        for (args, name) in [
            (&["/my apps/bin/python3.12", "/my apps/bin/gunicorn", "a:app"][..], "gunicorn"),
            (&["python", "-I", "-X", "dev", "-m", "gunicorn"], "gunicorn"),
            (&["gunicorn: master [a:app]"], "gunicorn"),
            (&["nginx: master process /usr/sbin/nginx -c a/b"], "nginx"),
            (&["/usr/sbin/php-fpm8.2", "-F"], "php-fpm"),
            (&["perl", "-I", "lib", "/usr/bin/starman"], "starman"),
            (&["unicorn master -c config/unicorn.rb"], "unicorn"),
            (&["/usr/sbin/apache2"], "apache2"),
        ] {
            assert_eq!(server_of(args), Some(name), "{args:?}");
        }
    }

    #[test]
    fn a_program_that_only_mentions_a_server_is_not_one() {
        for args in [
            &["python", "nginx.py"][..],
            &["python", "monitor.py", "gunicorn"],
            &["python", "-c", "gunicorn"],
            &["bash", "/usr/local/bin/nginx"],
            &["/srv/nginx/exporter"],
            &["nginx-exporter"],
            &[],
        ] {
            assert_eq!(server_of(args), None, "{args:?}");
        }
    }
}
