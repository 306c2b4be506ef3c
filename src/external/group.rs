//! A worker with all the processes that it starts. Ctrl-C reaches them only through us, and they end when we do.

pub use system::{Group, confine};

#[cfg(unix)]
mod system {
    use std::os::unix::process::CommandExt;
    use std::process::{Child, Command};

    pub fn confine(command: &mut Command) {
        command.process_group(0);
        // SAFETY: `prctl` is a bare system call that touches no memory, so it may run between fork and exec.
        #[cfg(target_os = "linux")]
        unsafe {
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                Ok(())
            });
        }
    }

    pub struct Group(libc::pid_t);

    impl Group {
        pub fn of(child: &Child) -> Group {
            Group(child.id() as libc::pid_t)
        }

        pub fn kill(&self) {
            // SAFETY: `killpg` takes plain numbers. The group is the one that `confine` made for this child.
            unsafe { libc::killpg(self.0, libc::SIGKILL) };
        }
    }
}

#[cfg(windows)]
mod system {
    use std::os::windows::io::{AsRawHandle, HandleOrNull, OwnedHandle};
    use std::os::windows::process::CommandExt;
    use std::process::{Child, Command};
    use windows_sys::Win32::System::JobObjects::{
        AssignProcessToJobObject, CreateJobObjectW, JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE,
        JOBOBJECT_EXTENDED_LIMIT_INFORMATION, JobObjectExtendedLimitInformation, SetInformationJobObject,
        TerminateJobObject,
    };
    use windows_sys::Win32::System::Threading::CREATE_NEW_PROCESS_GROUP;

    pub fn confine(command: &mut Command) {
        command.creation_flags(CREATE_NEW_PROCESS_GROUP);
    }

    /// A job, which Windows ends when its last handle is closed. Without one, the worker itself can still be killed.
    pub struct Group(Option<OwnedHandle>);

    impl Group {
        pub fn of(child: &Child) -> Group {
            let mut limits = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
            limits.BasicLimitInformation.LimitFlags = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE;
            // SAFETY: the new handle is ours alone, the child's is open, and the limits have the size that is given.
            unsafe {
                let job = HandleOrNull::from_raw_handle(CreateJobObjectW(std::ptr::null(), std::ptr::null()));
                Group(OwnedHandle::try_from(job).ok().inspect(|job| {
                    let (job, size) = (job.as_raw_handle(), size_of_val(&limits) as u32);
                    SetInformationJobObject(job, JobObjectExtendedLimitInformation, (&raw const limits).cast(), size);
                    AssignProcessToJobObject(job, child.as_raw_handle());
                }))
            }
        }

        pub fn kill(&self) {
            if let Some(job) = &self.0 {
                // SAFETY: the handle is open.
                unsafe { TerminateJobObject(job.as_raw_handle(), 1) };
            }
        }
    }
}
