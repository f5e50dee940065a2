//! Tells systemd how the service is. Without systemd, all of it does nothing.

use sd_notify::NotifyState;

fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(false, states) {
        log::debug!("cannot notify systemd: {error}");
    }
}

pub fn ready() {
    notify(&[NotifyState::Ready]);
}

pub fn reloading() {
    notify(
        &[NotifyState::Reloading]
            .into_iter()
            .chain(NotifyState::monotonic_usec_now().ok())
            .collect::<Vec<_>>(),
    );
}

pub fn stopping() {
    notify(&[NotifyState::Stopping]);
}

#[derive(Default)]
pub struct Reporter {
    status: String,
    progress_when_fed: Vec<u64>,
}

impl Reporter {
    /// Signalling calls this from its own loop, with each media worker's count of rounds. So the
    /// watchdog is fed only while all of them move.
    pub fn report(&mut self, status: String, progress: Vec<u64>) {
        if self.has_advanced(progress) {
            notify(&[NotifyState::Watchdog]);
        }
        if status != self.status {
            notify(&[NotifyState::Status(&status)]);
            self.status = status;
        }
    }

    fn has_advanced(&mut self, progress: Vec<u64>) -> bool {
        let has_advanced = progress.iter().zip(&self.progress_when_fed).all(|(now, before)| now > before);
        if has_advanced {
            self.progress_when_fed = progress;
        }
        has_advanced
    }
}

#[test]
fn one_stuck_worker_starves_the_watchdog() {
    let mut reporter = Reporter::default();
    assert_eq!(
        [[1, 1], [2, 2], [3, 2], [4, 2], [4, 3]].map(|progress| reporter.has_advanced(progress.into())),
        [true, true, false, false, true]
    );
}
