//! Whether large reads can go third-party now. Nothing here touches a volume, which could hang.

use spiral_host::Config;
use spiral_host::status::Volume;

use crate::volumes::attached_at;
use crate::{Error, Status};

/// One sentence for each. None means healthy.
pub fn problems(
    config: &Config,
    status: &Result<Status, Error>,
    volumes: &[Volume],
) -> Vec<String> {
    let mut problems = Vec::new();
    match status {
        Err(error) => problems.push(error.to_string()),
        Ok(status) if status.stopping => problems.push("the redirector is stopping".into()),
        Ok(status) => problems.extend(status.faults().into_iter().map(str::to_owned)),
    }
    for volume in volumes {
        let mount = volume.mount.display();
        problems.extend(volume.problems.iter().cloned());
        let Ok(status) = status else { continue };
        for set in attached_at(&volume.mount, &config.run_dir)
            .into_iter()
            .flat_map(|attached| attached.sets)
        {
            let current = || set.iter().filter(|copy| copy.is_current).map(|copy| &copy.node);
            if current().all(|node| status.is_down(node)) {
                problems
                    .extend(current().map(|node| format!("the node {node} of {mount} is down")));
            }
        }
    }
    problems
}
