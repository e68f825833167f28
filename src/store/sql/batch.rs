//! Runs the jobs that wait together in one transaction, so that they share its commit.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::database::{Database, Lane, Transaction};
use super::driver::{Result, has_code};
use crate::error::BoxError;
use crate::store::StoreError;
use crate::sync::lock;

/// SQLite takes 32,766 parameters in a statement, which this many jobs stay well below.
const MAX_WEIGHT: usize = 256;

pub(crate) trait Job: Sized + Send + Sync + 'static {
    type Output: Send;

    const LANE: Lane = Lane::Writer;

    /// How many ordinary jobs this one counts as. A batch always takes at least one job.
    fn weight(&self) -> usize {
        1
    }

    /// Gives one answer for each job, in order. Nobody hears them until the commit has succeeded.
    fn run(
        jobs: &[Self],
        tx: &mut Transaction<'_>,
    ) -> impl Future<Output = Result<Vec<Self::Output>>> + Send;
}

/// The error of a batch that another transaction got ahead of. It is run again.
#[derive(Debug)]
pub(crate) struct Raced;

impl std::fmt::Display for Raced {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("another replica kept changing the same rows")
    }
}

impl std::error::Error for Raced {}

const MOST_RACES: usize = 8;

type Reply<J> = oneshot::Sender<std::result::Result<<J as Job>::Output, StoreError>>;
type Waiting<J> = (J, Reply<J>);

pub(crate) struct Batcher<J: Job> {
    database: Arc<Database>,
    /// It is `None` while no task is running batches.
    waiting: Mutex<Option<VecDeque<Waiting<J>>>>,
}

impl<J: Job> Batcher<J> {
    pub(crate) fn new(database: Arc<Database>) -> Arc<Self> {
        Arc::new(Self { database, waiting: Mutex::new(None) })
    }

    /// If the future is dropped before the job's batch begins, the job is not run.
    pub(crate) async fn submit(
        self: &Arc<Self>,
        job: J,
    ) -> std::result::Result<J::Output, StoreError> {
        let runtime = Handle::try_current().map_err(StoreError::new)?;
        let (reply, answer) = oneshot::channel();
        let needs_task = {
            let mut waiting = lock(&self.waiting);
            let needs_task = waiting.is_none();
            waiting.get_or_insert_default().push_back((job, reply));
            needs_task
        };
        if needs_task {
            runtime.spawn(Runner(Some(self.clone())).run());
        }
        answer.await.map_err(|_| StoreError::new("the runtime is shutting down"))?
    }

    async fn run_batch(&self) {
        // The jobs are taken once the lock is held, so that those that came meanwhile join in.
        let tx = match self.database.begin(J::LANE).await {
            Ok(tx) => tx,
            Err(error) => return fail::<J>(self.take(usize::MAX).1, error),
        };
        let (jobs, replies) = self.take(MAX_WEIGHT);
        let mut answers = self.transact(&jobs, tx).await;
        for _ in 0..MOST_RACES {
            let conflicts = self.database.dialect().conflicts;
            if !answers.as_ref().is_err_and(|it| it.is::<Raced>() || has_code(&**it, conflicts)) {
                break;
            }
            answers =
                async { self.transact(&jobs, self.database.begin(J::LANE).await?).await }.await;
        }
        match answers {
            Ok(answers) => replies.into_iter().zip(answers).for_each(|(reply, answer)| {
                let _ = reply.send(Ok(answer));
            }),
            Err(error) => fail::<J>(replies, error),
        }
    }

    async fn transact(&self, jobs: &[J], mut tx: Transaction<'_>) -> Result<Vec<J::Output>> {
        let answers = J::run(jobs, &mut tx).await;
        let note_commit = (J::LANE == Lane::Writer).then(|| self.database.witness.on_commit());
        let answers = answers?;
        tx.commit().await?;
        note_commit.into_iter().for_each(|note| note());
        Ok(answers)
    }

    fn take(&self, mut room: usize) -> (Vec<J>, Vec<Reply<J>>) {
        let mut waiting = lock(&self.waiting);
        let next = || {
            let (job, reply) = waiting.as_mut().filter(|_| room > 0)?.pop_front()?;
            room = room.saturating_sub(job.weight());
            Some((job, reply))
        };
        std::iter::from_fn(next).filter(|(_, reply)| !reply.is_closed()).unzip()
    }
}

fn fail<J: Job>(replies: Vec<Reply<J>>, error: BoxError) {
    let error = SharedError(Arc::new(error));
    for reply in replies {
        let _ = reply.send(Err(StoreError::new(error.clone())));
    }
}

/// One error for all jobs of a batch.
#[derive(Debug, Clone)]
struct SharedError(Arc<BoxError>);

impl std::fmt::Display for SharedError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

impl std::error::Error for SharedError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&**self.0)
    }
}

/// The one task that runs batches. If its runtime stops, the next job starts another.
struct Runner<J: Job>(Option<Arc<Batcher<J>>>);

impl<J: Job> Runner<J> {
    async fn run(mut self) {
        while let Some(batcher) = &self.0 {
            batcher.run_batch().await;
            if lock(&batcher.waiting).take_if(|jobs| jobs.is_empty()).is_some() {
                self.0 = None;
            }
        }
    }
}

impl<J: Job> Drop for Runner<J> {
    fn drop(&mut self) {
        let abandoned = self.0.as_ref().map(|batcher| lock(&batcher.waiting).take());
        drop(abandoned);
    }
}
