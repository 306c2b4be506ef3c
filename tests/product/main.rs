//! The product as its users meet it: the program, its files and its library.

mod arrays;
mod batch;
mod black_boxes;
mod c_library;
mod calendars;
mod cases;
mod check;
mod closed_loop;
mod conformance;
mod contacts;
mod dynamics;
mod effort;
mod estimation;
mod exported_fmus;
mod exports;
mod external;
mod files;
mod fitting;
mod instants;
mod invariance;
mod loading;
mod logs;
#[cfg(unix)]
mod manual;
mod messages;
mod real_time;
mod released;
mod schedules;
mod search;
mod signals;
#[cfg(unix)]
mod slurm;
mod solve;
mod stages;
mod status;
mod stopping;
mod support;
mod switching;
mod timing;
mod uncertainty;
