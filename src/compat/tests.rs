//! Names every public item, method and field of version 0.2.
//!
//! If this file compiles, none of them is missing.

#![allow(deprecated, unused_imports)]

macro_rules! has_fields {
    ($type:ty: $($field:ident)*) => {
        let _ = |value: &$type| { $(let _ = &value.$field;)* };
    };
}

#[test]
fn released_names_in_client_exist() {
    use crate::client::{Client, peer};

    let _ = Client::connect;
    let _ = Client::send;
    let _ = Client::receive;
    let _ = Client::receive_bytes;
}

#[test]
fn released_names_in_config_exist() {
    use crate::config::{load, set};
}

#[test]
fn released_names_in_draft_exist() {
    use crate::draft::Draft;

    let _ = Draft::write;
    let _ = Draft::publish;
    let _ = Draft::publish_durably;
}

#[test]
fn released_names_in_the_crate_root_exist() {
    use crate::{Context, Error, Result, counted};

    let _ = |cause: String| Error::new(cause);
    let _ = |error: Error| error.next("");
    let _ = Error::unknown_target;
    let _ = Error::shutting_down;
    let _ = Error::all;
    has_fields!(Error: cause next_step);
}

#[test]
fn released_names_in_event_exist() {
    use crate::event::{Address, Change, Ending, Event, Exit, Reason};

    let _ = Change::level;
    let _ = Change::name;
    let _ = Ending::by_signal;
    let _ = Ending::of_status;
    let _ = Ending::exit_code;
    let _ = Address::is_tcp_on;
    let _ = Address::same_port;
    has_fields!(Event: time app id pid change);
    has_fields!(Exit: ending reason forced uptime);
}

#[test]
fn released_names_in_file_exist() {
    use crate::file::{Entry, Options, ProcessFile, Reader, is_process_file, usual_file};

    let _ = Reader::new;
    let _ = Reader::settings;
    let _ = ProcessFile::load;
    has_fields!(Reader: warnings faults);
    has_fields!(Options: caller folder env only overrides);
    has_fields!(ProcessFile: path apps names other_names only_deploys variables warnings
        deploy_remarks faults);
    has_fields!(Entry: spec place is_prerequisite);
    let _ = |reader: Reader| reader.faults[0].about("");
}

#[test]
fn released_names_in_file_deploy_exist() {
    use crate::file::deploy::{Deployment, Login, Recipe, hosts};

    let _ = Deployment::load;
    has_fields!(Deployment: path has_apps hosts login git_ref pre_setup pre_deploy_local recipe
        warnings);
    has_fields!(Login: user port key options);
    has_fields!(Recipe: env_name repo path env shared keep post_setup pre_deploy post_deploy);
}

#[test]
fn released_names_in_file_nodemon_exist() {
    use crate::file::nodemon::{find, to_app};
}

#[test]
fn released_names_in_home_exist() {
    use crate::home::Home;

    let _ = Home::locate;
    let _ = Home::at;
    let _ = Home::prepare;
    let _ = Home::root;
    let _ = |home: Home| home.with_socket_path(|_| Ok(()));
    let _ = Home::socket;
    let _ = Home::pid_file;
    let _ = Home::lock_file;
    let _ = Home::daemon_log;
    let _ = Home::preload;
    let _ = Home::event_log;
    let _ = Home::config;
    let _ = Home::ledgers;
    let _ = Home::pids;
    let _ = Home::snapshot;
    let _ = Home::live_list;
    let _ = Home::roster;
    let _ = Home::notify_sockets;
    let _ = Home::logs;
}

#[test]
fn released_names_in_logs_exist() {
    use crate::logs::{
        AppKey, Archive, Batch, DateFormat, FileIdentity, Form, History, Index, JsonLine, Kind,
        Ledger, Level, Origin, Query, Record, Writer, count_lines, lines, without_newline,
    };

    let _ = Origin::raw;
    let _ = JsonLine::new;
    let _ = JsonLine::append_to;
    let _ = Batch::message;
    let _ = DateFormat::USUAL;
    let _ = DateFormat::new;
    let _ = DateFormat::show;
    let _ = DateFormat::iso;
    let _ = |home, query| History::seek(home, query, 0, |_| 0);
    let _ = History::gaps;
    let _ = AppKey::of;
    let _ = Record::end;
    let _ = Index::create;
    let _ = Index::open;
    let _ = Index::describes;
    let _ = Index::size;
    let _ = Index::push;
    let _ = Index::last;
    let _ = Ledger::of;
    let _ = Ledger::all;
    let _ = Ledger::enrol;
    let _ = Ledger::is_stored;
    let _ = Ledger::store;
    let _ = Ledger::discard;
    let _ = Ledger::log;
    let _ = Ledger::writers;
    let _ = Ledger::current_index;
    let _ = Ledger::owns_log;
    let _ = Ledger::finish_rotation;
    let _ = Ledger::archives;
    let _ = Ledger::archive;
    let _ = Level::of;
    let _ = Level::name;
    let _ = Level::severity;
    has_fields!(Batch: app origin bytes);
    has_fields!(Origin: stamp slot kind form continues);
    has_fields!(JsonLine: message timestamp kind process_id app_name message_hex);
    has_fields!(Query: interest kinds stamps);
    has_fields!(History: surplus);
    has_fields!(Record: origin app is_copy offset length);
    has_fields!(Writer: app kind is_copy);
    has_fields!(Archive: date index plain compressed);
}

#[test]
fn released_names_in_plan_exist() {
    use crate::plan::{
        Command, Errand, HandOver, Identity, LogPaths, LogPlan, Plan, RunErrand, find_on_path,
        is_node, read_env_file,
    };

    let _ = LogPlan::pid_file;
    let _ = LogPlan::all;
    let _ = LogPlan::paths;
    let _ = Plan::resolve;
    has_fields!(Identity: uid gid groups login);
    has_fields!(LogPaths: out error combined);
    has_fields!(Plan: command env declared missing_env_files logs notices);
    has_fields!(Command: script interpreter argv cwd version mode hand_over channel may_run_node
        logs_rejections identity);
    has_fields!(Errand: line cwd env caller identity);
}

#[test]
fn released_names_in_protocol_exist() {
    use crate::protocol::{
        Amendment, Control, DaemonInfo, Envelope, Frame, Interest, MAX_REQUEST_BYTES, Message,
        Outcome, Request, Response, Size, VERSION,
    };

    let _ = Request::is_timeless;
    let _ = Interest::covers;
    let _ = Interest::may_cover;
    has_fields!(Envelope<()>: protocol ticket request);
    has_fields!(Response: app namespace id result);
    has_fields!(Amendment: settings caller);
    has_fields!(DaemonInfo: pid version keeper is_outdated);
    has_fields!(Outcome: app notices warnings error output);
    has_fields!(Interest: apps slots);
}

#[test]
fn released_names_in_report_exist() {
    use crate::report::{
        AppReport, CustomMetric, Health, LogReport, PastExit, Row, Sample, SlotReport, Status,
        TransportReport, Usage,
    };

    let _ = AppReport::rows;
    let _ = AppReport::row;
    let _ = SlotReport::running_since;
    let _ = Sample::SPAN;
    let _ = Sample::KEPT;
    has_fields!(AppReport: name settings instances command env caller file env_name created_at
        slots logs next_run_at waits_for is_busy);
    has_fields!(Row: id name status restarts cpu memory pid since mode namespace version
        addresses dropped logs_fail health waits_for next_run_at);
    has_fields!(SlotReport: id instance status is_held pid generation launched_at next_launch_at
        restarts quick_deaths addresses exits usage logs pid_file health metrics history);
    has_fields!(CustomMetric: value unit);
    has_fields!(Sample: time cpu memory);
    has_fields!(PastExit: time pid exit);
    has_fields!(Usage: cpu memory cpu_seconds connections);
    has_fields!(LogReport: dropped_lines fault transports);
    has_fields!(TransportReport: name level daemon_wide sent queued dropped fault);
}

#[test]
fn released_names_in_saved_exist() {
    use crate::saved::{Loaded, SavedApp, Wish, backup, load, store};

    let _ = Wish::of;
    let _ = SavedApp::new;
    let _ = SavedApp::runs;
    let _ = SavedApp::wake;
    let _ = SavedApp::wishes;
    has_fields!(SavedApp: spec);
    has_fields!(Loaded: apps warnings);
}

#[test]
fn released_names_in_spec_exist() {
    use crate::spec::{
        Aim, Autoscale, Bytes, Caller, CommandLine, DEFAULT_NAMESPACE, DatePattern, Dependencies,
        EnvFilter, Environment, Extensions, Flag, HealthCheck, Instances, Limit, ListenAddress,
        LogType, MAX_APPS, MAX_INSTANCES, Millis, Mode, Names, Paths, Patterns, Probe, Rejections,
        SETTINGS, Schedule, Setting, Settings, Spec, StopSignal, Switched, TransportSpec,
        VariableName, Variables, Watch, WatchOptions, default_name, schema, unique_name,
    };

    let _ = Caller::capture;
    let _ = Caller::plain;
    let _ = Caller::locate;
    let _ = Caller::limits;
    let _ = Dependencies::path;
    let _ = Dependencies::faults_of;
    let _ = Environment::get;
    let _ = Environment::number;
    let _ = |mut env: Environment| env.set("", "");
    let _ = Environment::time_zone;
    let _ = Environment::iter;
    let _ = Probe::aim;
    let _ = Probe::needs_own_port;
    let _ = TransportSpec::variables;
    let _ = Spec::new;
    let _ = Spec::instance_count;
    let _ = Spec::quoted_name;
    let _ = Spec::check;
    let _ = Autoscale::clamp;
    let _ = Schedule::next_after;
    let _ = Schedule::in_words;
    let _ = Setting::named;
    let _ = Setting::assign;
    let _ = Settings::sticky;
    let _ = Settings::wait_ready;
    let _ = Settings::listen_timeout;
    let _ = Settings::settle_time;
    let _ = Settings::drain_timeout;
    let _ = Settings::autostart;
    let _ = Settings::autorestart;
    let _ = Settings::min_uptime;
    let _ = Settings::kill_signal;
    let _ = Settings::kill_timeout;
    let _ = Settings::treekill;
    let _ = Settings::shutdown_with_message;
    let _ = Settings::merge_logs;
    let _ = Settings::time;
    let _ = Settings::disable_logs;
    let _ = Settings::log_max_size;
    let _ = Settings::log_retain;
    let _ = Settings::log_compress;
    let _ = Settings::declares_ports;
    let _ = Settings::number_worker;
    let _ = Settings::health_check;
    let _ = Settings::autoscale;
    let _ = Settings::dependencies;
    let _ = Settings::watched_paths;
    let _ = Settings::namespace;
    let _ = Switched::<()>::on_mut;
    let _ = Instances::count;
    let _ = Variables::from_json;
    let _ = EnvFilter::drops;
    let _ = Patterns::REGEX;
    let _ = WatchOptions::USUAL_POLL;
    let _ = Settings::overlay;
    has_fields!(Caller: env umask cpus affinity);
    has_fields!(Limit: soft hard);
    has_fields!(HealthCheck: probe interval timeout healthy_threshold unhealthy_threshold
        grace_period);
    has_fields!(Aim: place path is_tls);
    has_fields!(TransportSpec: url options);
    has_fields!(Spec: name settings caller file env_name);
    has_fields!(Autoscale: cpu up_after down_after);
    has_fields!(Setting: key aliases help flags placeholder repeats default);
    has_fields!(Flag: long short aliases means alone_means unit splits help);
    has_fields!(ListenAddress: name address);
    has_fields!(WatchOptions: poll follow_symlinks);
}
