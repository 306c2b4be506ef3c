//! Loads an FMU's shared library into the host process, and shields the replies from what it prints.

use libloading::Library;
use std::io::Write;
use std::path::Path;

fn open(path: &Path) -> Result<Library, String> {
    // SAFETY: loading runs the library's initialisers, which the user has allowed.
    #[cfg(unix)]
    let opened = unsafe { Library::new(path) };
    // SAFETY: as above. The flag lets it find the libraries beside it.
    #[cfg(windows)]
    let opened = unsafe {
        use libloading::os::windows::{LOAD_WITH_ALTERED_SEARCH_PATH, Library};
        let path = std::path::absolute(path).unwrap_or_else(|_| path.into());
        Library::load_with_flags(path, LOAD_WITH_ALTERED_SEARCH_PATH).map(Into::into)
    };
    opened.map_err(|cause| {
        let detail = std::error::Error::source(&cause).map(|source| format!(": {source}")).unwrap_or_default();
        format!("cannot load the FMU's library: {cause}{detail}")
    })
}

pub fn load(path: &Path) -> Result<Library, String> {
    match open(path) {
        // PythonFMU and its like expect the importing program to have Python's symbols already.
        #[cfg(unix)]
        Err(cause) if cause.contains("symbol") && cause.contains("Py") => {
            load_python().ok_or(format!("{cause}; it needs a python3 on the path that has a shared libpython"))?;
            open(path)
        }
        other => other,
    }
}

/// Makes the symbols of the `python3` on the path available for the rest of the process's life.
#[cfg(unix)]
fn load_python() -> Option<()> {
    use libloading::os::unix::{Library, RTLD_GLOBAL, RTLD_NOW};
    const WHERE: &str = "import sysconfig as s; print(*s.get_config_vars('LIBDIR', 'INSTSONAME'), sep='/', end='')";
    let answer = std::process::Command::new("python3")
        .args(["-I", "-c", WHERE])
        .stdin(std::process::Stdio::null())
        .output()
        .ok()?;
    let path = String::from_utf8(answer.stdout).ok().filter(|path| !path.is_empty())?;
    // SAFETY: this is the user's own Python, and it is never unloaded.
    unsafe { Library::open(Some(path), RTLD_NOW | RTLD_GLOBAL) }.map(std::mem::forget).ok()
}

/// Takes standard output for the replies, and sends whatever the FMU prints there to standard error.
#[cfg(unix)]
pub fn claim_standard_output() -> std::io::Result<Box<dyn Write>> {
    use std::os::fd::AsFd;
    let replies = std::io::stdout().as_fd().try_clone_to_owned()?;
    // SAFETY: `dup2` takes plain numbers, and both descriptors stay open.
    unsafe { libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO) };
    Ok(Box::new(std::fs::File::from(replies)))
}

/// As on Unix. A C runtime reads the process's handles once, as it is loaded, so those that are loaded are told as well.
#[cfg(windows)]
pub fn claim_standard_output() -> std::io::Result<Box<dyn Write>> {
    use libloading::os::windows::Library;
    use std::ffi::c_int;
    use std::os::windows::io::{AsHandle, AsRawHandle};
    use windows_sys::Win32::Foundation::{HANDLE_FLAG_PROTECT_FROM_CLOSE as KEEP_OPEN, SetHandleInformation};
    use windows_sys::Win32::System::Console::{STD_OUTPUT_HANDLE, SetStdHandle};
    let (output, errors) = (std::io::stdout(), std::io::stderr().as_raw_handle());
    let replies = output.as_handle().try_clone_to_owned()?;
    // SAFETY: the handles are the process's own, and `_dup2` has this type in both runtimes. Each of them closes the old
    // handle, which is protected so that the second cannot close another that has been given its number.
    let is_done = unsafe {
        SetHandleInformation(output.as_raw_handle(), KEEP_OPEN, KEEP_OPEN);
        for runtime in ["msvcrt.dll", "ucrtbase.dll"].into_iter().flat_map(Library::open_already_loaded) {
            if let Ok(duplicate) = runtime.get::<unsafe extern "C" fn(c_int, c_int) -> c_int>(c"_dup2") {
                duplicate(2, 1);
            }
        }
        SetStdHandle(STD_OUTPUT_HANDLE, errors) != 0
    };
    if is_done { Ok(Box::new(std::fs::File::from(replies))) } else { Err(std::io::Error::last_os_error()) }
}
