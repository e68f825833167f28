//! Captures what is logged on the current thread.

use std::io::Write;
use std::sync::{Arc, Mutex, Once};

thread_local!(static LINES: Logs = Logs::default());

#[derive(Clone, Default)]
pub struct Logs(Arc<Mutex<Vec<u8>>>);

impl Logs {
    /// The subscriber is global. With one for each thread, `tracing` could cache an event as
    /// disabled because another thread has no subscriber.
    pub fn capture() -> Self {
        static INSTALL: Once = Once::new();
        INSTALL.call_once(|| {
            let format =
                tracing_subscriber::fmt().with_ansi(false).with_max_level(tracing::Level::DEBUG);
            format.with_writer(|| LINES.with(Self::clone)).init();
        });
        let logs = LINES.with(Self::clone);
        logs.0.lock().unwrap().clear();
        logs
    }

    pub fn text(&self) -> String {
        String::from_utf8(self.0.lock().unwrap().clone()).unwrap()
    }
}

impl Write for Logs {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}
