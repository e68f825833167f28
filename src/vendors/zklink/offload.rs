//! Runs checks off the async threads without flooding the blocking pool.

use std::num::NonZero;
use std::sync::LazyLock;
use std::thread::available_parallelism;

use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use super::Error;

/// One permit for each core. More checks at once would finish no sooner, and file and DNS calls
/// need the pool too.
static CORES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(available_parallelism().map_or(1, NonZero::get)));

pub(super) async fn run<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Error> {
    let runtime = Handle::try_current().map_err(|_| Error::Unavailable)?;
    let permit = CORES.acquire().await.map_err(|_| Error::Unavailable)?;
    let task = runtime.spawn_blocking(move || {
        // The closure holds the permit, because it keeps running even if the caller's future is
        // dropped.
        let _permit = permit;
        work()
    });
    task.await.map_err(|_| Error::Unavailable)
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn abandoned_work_holds_its_core_until_it_ends() {
        let mut releases = Vec::new();
        for _ in 0..available_parallelism().unwrap().get() {
            let (release, wait) = mpsc::channel::<()>();
            releases.push(release);
            // Without `unconstrained`, Tokio's cooperative budget would stop the polling on many
            // cores.
            let work = tokio::task::unconstrained(run(move || wait.recv()));
            assert_eq!(work.now_or_never(), None);
        }
        let mut next = Box::pin(run(|| 7));
        let pause = std::time::Duration::from_millis(100);
        assert!(tokio::time::timeout(pause, &mut next).await.is_err());
        releases.pop();
        assert_eq!(next.await, Ok(7));
    }
}
