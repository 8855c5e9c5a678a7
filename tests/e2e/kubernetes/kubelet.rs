//! Runs a manifest's container in a private PID namespace, and makes its probes, as the kubelet would.

use std::net::{Ipv4Addr, SocketAddr};

use serde_json::Value;

use crate::harness::{
    HttpConnection, Process, RunningCommand, Sandbox, container_init, spawn_in_container,
    wait_until,
};

/// As from a real one, a server that listens on 127.0.0.1 cannot be reached.
pub(super) const POD_IP: Ipv4Addr = Ipv4Addr::new(127, 0, 0, 2);

pub(super) struct Pod<'a> {
    pub(super) running: RunningCommand,
    pmr: &'a Sandbox,
    container: &'a Value,
    env: Vec<(String, String)>,
}

impl<'a> Pod<'a> {
    /// The sandbox is the image, and `secret` is what the app's Secret holds.
    pub(super) fn run(pmr: &'a Sandbox, container: &'a Value, secret: &[(&str, &str)]) -> Self {
        let whole = secret.iter().filter(|_| container["envFrom"].is_array());
        let mut env = Vec::from_iter(whole.map(|&(name, value)| (name.into(), value.into())));
        for entry in container["env"].as_array().into_iter().flatten() {
            let key = &entry["valueFrom"]["secretKeyRef"]["key"];
            let value = match entry["value"].as_str() {
                Some(value) => expand(value, &env),
                None => secret.iter().find(|(name, _)| key == name).expect("a key").1.to_owned(),
            };
            env.push((entry["name"].as_str().unwrap().to_owned(), value));
        }
        Self {
            running: spawn_in_container(pmr, &line(&container["command"], &env)),
            pmr,
            container,
            env,
        }
    }

    pub(super) fn init(&self) -> Process {
        container_init(&self.running)
    }

    pub(super) fn passes(&self, kind: &str) -> bool {
        let probe = &self.container[format!("{kind}Probe")];
        let connect = |port: &Value| {
            HttpConnection::open(SocketAddr::from((POD_IP, port.as_u64()? as u16))).ok()
        };
        if let Some(path) = probe["httpGet"]["path"].as_str() {
            let status =
                |mut it: HttpConnection| it.send_request(path).and_then(|()| it.next_line()).ok();
            connect(&probe["httpGet"]["port"])
                .and_then(status)
                .is_some_and(|it| it.contains(" 200 "))
        } else if probe["exec"].is_object() {
            let user =
                if nix::unistd::geteuid().is_root() { "" } else { "--user --preserve-credentials" };
            let command = line(&probe["exec"]["command"], &self.env);
            let enter = format!(
                "exec nsenter --target {} {user} --pid --mount --wd {command}",
                self.init().0
            );
            self.pmr.spawn_shell(&enter).try_finish().unwrap().status.success()
        } else {
            connect(probe.pointer("/tcpSocket/port").expect("a probe")).is_some()
        }
    }

    #[track_caller]
    pub(super) fn wait_until_ready(&self) {
        wait_until("it has started", || self.passes("startup"));
        wait_until("it is ready", || self.passes("readiness"));
    }
}

fn line(command: &Value, env: &[(String, String)]) -> String {
    let variables = env.iter().map(|(name, value)| format!("{name}={value}"));
    let words = command.as_array().unwrap().iter().map(|word| expand(word.as_str().unwrap(), env));
    let words = Vec::from_iter(variables.chain(words));
    format!("env {}", shlex::try_join(words.iter().map(String::as_str)).unwrap())
}

/// `$$` is `$`, and `$(NAME)` is a variable if there is one.
fn expand(text: &str, env: &[(String, String)]) -> String {
    let reference = regex_lite::Regex::new(r"\$\$|\$\(([^)]*)\)").unwrap();
    let value = |found: &regex_lite::Captures| match found.get(1) {
        None => "$".to_owned(),
        Some(name) => {
            let variable = env.iter().rfind(|(known, _)| known == name.as_str());
            variable.map_or(found[0].to_owned(), |(_, value)| value.clone())
        }
    };
    reference.replace_all(text, value).into_owned()
}
