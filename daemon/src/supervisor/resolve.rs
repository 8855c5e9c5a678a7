//! Resolves a spec for the engine, which may take a disk or an `env_command`.

use pmr_core::plan::Plan;
use pmr_core::spec::Spec;
use pmr_engine::{Input, ResolveId, ResolvedPlan, WorkerId};

use super::Supervisor;
use crate::logs::check_transports;
use crate::process::{
    helper_command, {self},
};
use crate::role::Role;
use crate::support::blocking::run_blocking;
use crate::worker::Services;

impl Supervisor {
    /// The result comes back as an input.
    pub(super) fn resolve(
        &self,
        request: ResolveId,
        mut spec: Box<Spec>,
        running: &[WorkerId],
        sharers: u32,
    ) {
        let Services { scanner: census, inputs, processes, .. } = &*self.services;
        let (census, inputs, processes, home) =
            (census.clone(), inputs.clone(), processes.clone(), self.home.clone());
        let gauges: Vec<_> =
            running.iter().filter_map(|&worker| self.workers.sampler(worker)).collect();
        if let Role::Runtime { .. } = self.role() {
            // The console has the output. A container's disk gets it only if the app names a file.
            let settings = &mut spec.settings;
            for file in [&mut settings.out_file, &mut settings.error_file] {
                file.get_or_insert_with(|| "/dev/null".to_owned());
            }
        }
        let (is_slow, preload) =
            (spec.settings.env_command.is_some(), self.services.preload.clone());
        let resolve = move || {
            let mut plan = Plan::resolve(
                &spec,
                &home,
                Some(&|errand| helper_command::run_env_command(errand, &processes)),
            )?;
            check_transports(&spec, &plan)?;
            plan.notices.extend(preload.notice_for(&plan.command));
            Ok(Box::new(ResolvedPlan {
                plan,
                max_extra_workers: process::max_extra_workers(&census, &gauges, sharers),
            }))
        };
        let slow_resolves = self.slow_resolves.clone();
        tokio::task::spawn_local(async move {
            let _turn = if is_slow { slow_resolves.acquire().await.ok() } else { None };
            inputs
                .send(Input::Resolved { request, result: run_blocking(resolve).await? })
                .await
                .ok()
        });
    }
}
