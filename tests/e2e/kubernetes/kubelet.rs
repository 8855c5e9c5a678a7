//! A stand-in for the kubelet, which runs a manifest's container in a private PID namespace and
//! runs its probes.

use std::net::{Ipv4Addr, SocketAddr};

use nix::unistd::geteuid;
use serde_json::Value;

use crate::harness::{
    HttpConnection, Process, RunningCommand, Sandbox, container_init, spawn_in_container,
    wait_until,
};

/// The address that probes connect to. As in a real pod, probes cannot reach a server that listens
/// only on 127.0.0.1.
pub(super) const POD_IP: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

/// A running pod with one container.
pub(super) struct Pod<'a> {
    /// The container's command.
    pub(super) command: RunningCommand,
    sandbox: &'a Sandbox,
    /// The container's part of the manifest.
    container: &'a Value,
    env: Vec<(String, String)>,
}

impl<'a> Pod<'a> {
    /// Starts `container`, with the sandbox as its image. `secret` has the keys and values of the
    /// app's Secret.
    pub(super) fn run(sandbox: &'a Sandbox, container: &'a Value, secret: &[(&str, &str)]) -> Self {
        let env = container_env(container, secret);
        let command = spawn_in_container(sandbox, &shell_line(&container["command"], &env));
        Self { command, sandbox, container, env }
    }

    /// Returns the container's PID 1.
    pub(super) fn init(&self) -> Process {
        container_init(&self.command)
    }

    /// Runs a probe once. `kind` is `startup`, `readiness` or `liveness`.
    pub(super) fn probe_passes(&self, kind: &str) -> bool {
        let probe = &self.container[format!("{kind}Probe")];
        if let Some(path) = probe["httpGet"]["path"].as_str() {
            let status_line = http_status_line(&probe["httpGet"]["port"], path);
            status_line.is_some_and(|line| line.contains(" 200 "))
        } else if probe["exec"].is_object() {
            self.exec_succeeds(&probe["exec"]["command"])
        } else {
            connect(probe.pointer("/tcpSocket/port").expect("a probe")).is_some()
        }
    }

    /// Runs a command inside the container, and returns whether it exits with 0.
    fn exec_succeeds(&self, command: &Value) -> bool {
        let user = if geteuid().is_root() { "" } else { "--user --preserve-credentials" };
        let command = shell_line(command, &self.env);
        let line =
            format!("exec nsenter --target {} {user} --pid --mount --wd {command}", self.init().0);
        self.sandbox.spawn_shell(&line).try_finish().unwrap().status.success()
    }

    #[track_caller]
    pub(super) fn wait_until_ready(&self) {
        wait_until("it has started", || self.probe_passes("startup"));
        wait_until("it is ready", || self.probe_passes("readiness"));
    }
}

/// Builds a container's environment from its `envFrom` and `env` fields.
fn container_env(container: &Value, secret: &[(&str, &str)]) -> Vec<(String, String)> {
    let mut env = Vec::new();
    if container["envFrom"].is_array() {
        for &(name, value) in secret {
            env.push((name.to_owned(), value.to_owned()));
        }
    }

    for entry in container["env"].as_array().into_iter().flatten() {
        let value = match entry["value"].as_str() {
            Some(value) => expand_variables(value, &env),
            None => {
                let key = &entry["valueFrom"]["secretKeyRef"]["key"];
                let &(_, value) = secret.iter().find(|(name, _)| key == name).expect("a key");
                value.to_owned()
            }
        };
        env.push((entry["name"].as_str().unwrap().to_owned(), value));
    }
    env
}

fn connect(port: &Value) -> Option<HttpConnection> {
    let port = port.as_u64()? as u16;
    HttpConnection::open(SocketAddr::from((POD_IP, port))).ok()
}

/// Requests `path` from the pod, and returns the first line of the response.
fn http_status_line(port: &Value, path: &str) -> Option<String> {
    let mut connection = connect(port)?;
    connection.send_request(path).ok()?;
    connection.next_line().ok()
}

/// Converts a manifest's `command` array into a shell line that runs it with `env`.
fn shell_line(command: &Value, env: &[(String, String)]) -> String {
    let mut words: Vec<String> =
        env.iter().map(|(name, value)| format!("{name}={value}")).collect();
    for word in command.as_array().unwrap() {
        words.push(expand_variables(word.as_str().unwrap(), env));
    }
    format!("env {}", shlex::try_join(words.iter().map(String::as_str)).unwrap())
}

/// Expands variables as Kubernetes does. `$$` becomes `$`, and `$(NAME)` becomes the value of
/// `NAME`. A reference to a variable that is not set stays as it is.
fn expand_variables(text: &str, env: &[(String, String)]) -> String {
    let reference = regex_lite::Regex::new(r"\$\$|\$\(([^)]*)\)").unwrap();
    let replacement = |captures: &regex_lite::Captures| {
        let Some(name) = captures.get(1) else {
            return "$".to_owned();
        };
        match env.iter().rfind(|(known, _)| known == name.as_str()) {
            Some((_, value)) => value.clone(),
            None => captures[0].to_owned(),
        }
    };
    reference.replace_all(text, replacement).into_owned()
}
