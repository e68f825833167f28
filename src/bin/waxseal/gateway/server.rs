//! Starts, reloads and stops the gateway.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use metrics_exporter_prometheus::PrometheusHandle;

use super::admin::{gauges, metrics};
use super::config::Config;
use super::inbox_workers::InboxWorkers;
use super::listen::workers::{self, Workers};
use super::listen::{descriptors, listener};
use super::proxy::problem::Problem;
use super::proxy::revocation;
use super::reload::Reloader;
use super::signals::{Action, Signals};
use super::state::Gateway;
use super::{admin, log, watching};
use crate::failure::Failure;
use crate::terminal;

/// Prints the file's warnings, and that it is valid.
pub fn check(path: &Path, has_secrets: bool) -> Result<(), Failure> {
    let (config, warnings) = Config::load(path, None, has_secrets).map_err(|failure| {
        match has_secrets && Config::load(path, None, false).is_ok() {
            true => {
                format!("{failure}\nThe rest is valid. `--no-secrets` checks only that.").into()
            }
            false => failure,
        }
    })?;
    warnings.iter().for_each(|warning| terminal::warn(warning));
    let (path, routes) = (path.display(), config.routes.len());
    let noun = if routes == 1 { "route" } else { "routes" };
    let reserve = if has_secrets { "" } else { "; its secrets were not checked" };
    let verdict = format!("{path} is valid: {routes} {noun}{reserve}\n");
    terminal::print(terminal::escape_controls(&verdict).as_bytes())
}

pub fn run(path: &Path) -> Result<(), Failure> {
    wait_for_next_second();
    let exporter = metrics::start(Problem::ALL.iter().map(|problem| problem.code()))?;
    gauges::describe();
    let (config, warnings) = Config::load(path, None, true)?;
    log::start(&config.process)?;
    log::warnings(&warnings);
    let runtime = workers::runtime()?;
    let (connections, attempts) = descriptors::fit_connections(&config);
    log::stores::describe(&config);
    let gateway = Arc::new(Gateway::new(config, connections));
    let outcome =
        runtime.block_on(serve(gateway, InboxWorkers::new(attempts), exporter, path, warnings));
    runtime.shutdown_background();
    log::queue::flush();
    outcome
}

/// Many timestamps are whole seconds. The last process may have taken a request with this second's,
/// which the memory store could not tell from a fresh one.
fn wait_for_next_second() {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    std::thread::sleep(Duration::from_secs(1) - Duration::from_nanos(now.subsec_nanos().into()));
}

/// Every load of the file runs on this thread. Allocators keep freed memory for the thread that
/// allocated it, so a reload elsewhere could not use what the last load has freed.
async fn serve(
    gateway: Arc<Gateway>,
    mut inbox: InboxWorkers,
    exporter: PrometheusHandle,
    path: &Path,
    warnings: Vec<String>,
) -> Result<(), Failure> {
    let mut signals = Signals::new()?;
    inbox.follow(&gateway.config()).await?;
    workers::start_thread("listener".to_owned(), 0)?
        .spawn(listen(gateway.clone(), exporter))
        .await??;
    let mut reloader = Reloader::new(&gateway, &mut inbox, path, warnings);
    loop {
        tokio::select! {
            action = signals.next() => match action {
                Action::Reload => reloader.reload().await,
                Action::Stop => break announce_stop(&gateway, &mut signals).await,
                Action::StopNow => break,
            },
            () = reloader.next_look() => reloader.follow_secret_files().await,
        }
    }
    stop(&gateway, inbox, &mut signals).await;
    Ok(())
}

/// Starts the tasks that must go on during a reload.
async fn listen(gateway: Arc<Gateway>, exporter: PrometheusHandle) -> Result<(), Failure> {
    let listener = listener::bind(gateway.process.listen)?;
    // A page of the console or a slow disk must not keep a connection from being accepted.
    let admin_thread = workers::start_thread("admin".to_owned(), 0)?;
    let mut admin_address = None;
    if let Some(address) = gateway.process.admin_listen {
        let listener = admin_thread.spawn(async move { listener::bind(address) }).await??;
        admin_address = Some(listener.local_addr()?.to_string());
        admin_thread.spawn(admin::serve(listener, gateway.clone(), exporter));
    }
    let workers = Workers::start(gateway.process.threads)?;
    let (max_connections, tls) = (gateway.connection_limit.size, gateway.config().tls.is_some());
    tracing::info!(address = %listener.local_addr()?, tls, admin_address, max_connections, "listening");
    tokio::spawn(listener::serve(listener, gateway.clone(), workers));
    admin_thread.spawn(revocation::watch(gateway.clone()));
    admin_thread.spawn(revocation::follow_issued_keys(gateway.clone()));
    admin_thread.spawn(log::floods::summarise_for_ever());
    admin_thread.spawn(watching::run(gateway.clone()));
    admin_thread.spawn(tidy_up(gateway));
    Ok(())
}

async fn tidy_up(gateway: Arc<Gateway>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        gateway.config().upstreams.iter().for_each(|upstream| upstream.pool.close_idle());
        gateway.drop_finished_layers();
        gateway.config().tls.iter().for_each(|tls| tls.certificate.follow_files());
    }
}

/// Goes on serving while load balancers learn of the shutdown, unless another signal comes.
async fn announce_stop(gateway: &Gateway, signals: &mut Signals) {
    let delay = gateway.notice.give(gateway.process.shutdown_delay);
    if !delay.is_zero() {
        tracing::info!(?delay, "no longer ready, and still serving until the shutdown");
        let _ = tokio::time::timeout(delay, signals.next_stop()).await;
    }
}

/// Waits for all connections and deliveries, until the shutdown timeout or another signal.
async fn stop(gateway: &Gateway, inbox: InboxWorkers, signals: &mut Signals) {
    gateway.shutdown.begin();
    tracing::info!(connections = gateway.connection_limit.taken(), "stopping");
    let all_done = async {
        tokio::join!(gateway.connection_limit.emptied(), inbox.shutdown());
        gateway.drain().await;
        // The workers have stopped, and this writes what is still to be put aside.
        if let Some(database) = &gateway.config().store().database {
            database.inbox.shutdown(Duration::from_secs(2)).await;
        }
    };
    let is_done = tokio::select! {
        () = all_done => true,
        () = tokio::time::sleep(gateway.process.shutdown_timeout) => false,
        () = signals.next_stop() => false,
    };
    watching::save(gateway).await;
    if let Some(database) = &gateway.config().store().database
        && let Err(cause) = database.checkpoint().await
    {
        tracing::warn!(%cause, "the database's latest changes are still in its -wal file");
    }
    let connections = gateway.connection_limit.taken();
    log::floods::summarise();
    if is_done {
        tracing::info!("stopped");
    } else {
        tracing::warn!(connections, "stopped with requests in flight");
    }
}
