//! Whether large reads can go third-party now. Nothing here touches a volume, which could hang.

use std::path::Path;

use spiral_host::Config;
use spiral_host::attached::Attached;
use spiral_host::condition::Condition;

use crate::{Error, Status};

/// One sentence for each. None means healthy.
pub fn problems(config: &Config, status: &Result<Status, Error>) -> Vec<String> {
    let mut problems = Vec::new();
    match status {
        Err(error) => problems.push(error.to_string()),
        Ok(status) if status.stopping => problems.push("the redirector is stopping".into()),
        Ok(status) => problems.extend(status.faults().into_iter().map(str::to_owned)),
    }
    for volume in &config.volumes {
        let mount = volume.mount.display();
        if attached_at(&volume.mount, &config.run_dir).is_none() {
            problems.push(format!("the volume at {mount} is not attached"));
        }
        problems.extend(volume_problems(&volume.mount, &config.run_dir));
        let down = volume
            .members
            .iter()
            .filter(|member| status.as_ref().is_ok_and(|status| status.is_down(&member.node)));
        problems.extend(down.map(|member| format!("the node {} of {mount} is down", member.node)));
    }
    problems
}

/// The record of the running attach that holds a mount point.
pub fn attached_at(mount_point: &Path, run_dir: &Path) -> Option<Attached> {
    Attached::find(run_dir, device_at(mount_point)?)
}

/// What the running attach that holds a mount point reports, in sentences.
pub fn volume_problems(mount_point: &Path, run_dir: &Path) -> Vec<String> {
    let device = device_at(mount_point).filter(|device| Attached::find(run_dir, *device).is_some());
    let condition = device.and_then(|device| Condition::read(run_dir, device)).unwrap_or_default();
    let sentence = |problem| format!("the volume at {} {problem}", mount_point.display());
    condition.problems().into_iter().map(sentence).collect()
}

fn device_at(mount_point: &Path) -> Option<u64> {
    let in_real_parent =
        || Some(mount_point.parent()?.canonicalize().ok()?.join(mount_point.file_name()?));
    let linked = || mount_point.is_symlink().then(|| mount_point.canonicalize().ok())?;
    spiral_volume::mounted_device(&linked().or_else(in_real_parent)?)
}
