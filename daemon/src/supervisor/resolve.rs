//! Resolves a spec into a plan in the background, because that reads files and may run an
//! `env_command`.

use pmr_core::plan::Plan;
use pmr_core::spec::Spec;
use pmr_engine::{Input, ResolveId, ResolvedPlan, WorkerId};

use super::Supervisor;
use crate::logs::check_transports;
use crate::process::{self, helper_command};
use crate::role::Role;
use crate::support::blocking::run_blocking;

impl Supervisor {
    /// Sends the result to the engine as [`Input::Resolved`].
    ///
    /// The size of the `running` workers decides how many extra workers fit into memory during a
    /// reload. `app_count` apps are being resolved together, and share the free memory.
    pub(super) fn resolve(
        &self,
        request: ResolveId,
        mut spec: Box<Spec>,
        running: &[WorkerId],
        app_count: u32,
    ) {
        if let Role::Runtime { .. } = self.role() {
            // The output goes to the console. It is written to disk only if the app names a file.
            let settings = &mut spec.settings;
            for file in [&mut settings.out_file, &mut settings.error_file] {
                file.get_or_insert_with(|| "/dev/null".to_owned());
            }
        }
        let permits = spec.settings.env_command.is_some().then(|| self.env_command_permits.clone());

        let home = self.home.clone();
        let processes = self.services.processes.clone();
        let preload = self.services.preload.clone();
        let scanner = self.services.scanner.clone();
        let samplers: Vec<_> =
            running.iter().filter_map(|&worker| self.workers.sampler(worker)).collect();
        let resolve = move || {
            let mut plan = Plan::resolve(
                &spec,
                &home,
                Some(&|command| helper_command::run_env_command(command, &processes)),
            )?;
            check_transports(&spec, &plan)?;
            plan.notices.extend(preload.notice_for(&plan.command));
            let max_extra_workers = process::max_extra_workers(&scanner, &samplers, app_count);
            Ok(Box::new(ResolvedPlan { plan, max_extra_workers }))
        };

        let inputs = self.services.inputs.clone();
        tokio::task::spawn_local(async move {
            let _permit = match permits {
                Some(permits) => permits.acquire_owned().await.ok(),
                None => None,
            };
            if let Some(result) = run_blocking(resolve).await {
                let _ = inputs.send(Input::Resolved { request, result }).await;
            }
        });
    }
}
