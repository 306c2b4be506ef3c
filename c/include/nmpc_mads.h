// nmpc-mads: derivative-free nonlinear MPC and optimal control. MIT OR Apache-2.0.
// Generated from c/src by `NMPC_MADS_UPDATE=1 cargo test --release --test header`.
//
// A function that fails changes nothing. It returns NULL, NaN or a number below 0, and nmpc_last_error() says why.
// A NULL pointer is such a failure. Any other must be valid: a handle that is still open, a text in UTF-8 that ends with
// a zero byte, or an array of the length given beside it. The library keeps none of the caller's pointers.
// Each handle is for one thread at a time, and different handles are independent.

#ifndef NMPC_MADS_H
#define NMPC_MADS_H

#include <stddef.h>

// What a step is given: the entries of `[measurements]`, or else the states.
#define NMPC_READINGS 0

// What a step returns.
#define NMPC_INPUTS 1

// What can be predicted.
#define NMPC_STATES 2

// The states and then the estimated constants. There are none without `[measurements]`.
#define NMPC_ESTIMATES 3

// What can be set.
#define NMPC_CONSTANTS 4

// Success. For a step, the plan is feasible.
#define NMPC_OK 0

// The step skipped its check, as a real-time iteration does. Its plan may exceed a limit.
#define NMPC_UNCONFIRMED 1

// The state is outside its limits already. The inputs are those that bring it back soonest.
#define NMPC_OUTSIDE 2

// No feasible plan was found. The inputs are those with the least violation.
#define NMPC_INFEASIBLE 3

// The model could not be simulated. The inputs are those of the previous plan.
#define NMPC_NOT_SIMULATED 4

// An argument, a file or a reading is invalid.
#define NMPC_ERROR_INVALID -1

// The model cannot be simulated.
#define NMPC_ERROR_SIMULATION -2

// A file could not be written.
#define NMPC_ERROR_WRITE -3

// A fault of the library itself. A controller that has had one can only be closed.
#define NMPC_ERROR_INTERNAL -4

// A model predictive controller, with the problem's estimator if it has one.
typedef struct nmpc_controller nmpc_controller;

// A problem that has been read and checked. It makes controllers and solutions, which outlive it.
typedef struct nmpc_problem nmpc_problem;

// The result of a solve.
typedef struct nmpc_solution nmpc_solution;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Why the last call that failed on this thread did so, or "". The text lasts until the next failure on this thread.
const char *nmpc_last_error(void);

// The library's version, such as "0.1.0".
const char *nmpc_version(void);

// The controller of a problem file. If that has `[data]`, its variables are fitted first.
struct nmpc_controller *nmpc_controller_open(const char *path);

// The same from the text of a file. Its paths are relative to `folder`, or to the current folder if that is NULL.
struct nmpc_controller *nmpc_controller_parse(const char *text, const char *folder);

// The same from a problem, whose settings may have been changed.
struct nmpc_controller *nmpc_controller_new(const struct nmpc_problem *problem);

// Frees it. NULL is ignored.
void nmpc_controller_close(struct nmpc_controller *controller);

// Plans from the readings of the time `t`, and writes the inputs to apply now. Both are in the file's order.
//
// A NaN is a missing reading. Only an estimator can do without one, so a state that is missing is an error.
// It returns 0, or above 0 if the inputs are usable but the plan is not known to be feasible.
int nmpc_controller_step(struct nmpc_controller *controller,
                         double t,
                         const double *readings,
                         size_t n_readings,
                         double *inputs,
                         size_t n_inputs);

// Does all of the next step that needs no reading, so that it answers sooner. Its answer is the same either way.
int nmpc_controller_prepare(struct nmpc_controller *controller);

// The length of a list, such as NMPC_INPUTS. Each element of an array counts. It never changes.
int nmpc_controller_count(const struct nmpc_controller *controller, int list);

// The name of an entry of a list, counted from 0, such as "flow" or "x[2]". It lasts as long as the controller.
const char *nmpc_controller_name(const struct nmpc_controller *controller, int list, size_t index);

// The time that the file expects between two steps, in its own unit.
double nmpc_controller_period(const struct nmpc_controller *controller);

// The value that the file, or else `nmpc_controller_set`, gives a constant.
double nmpc_controller_constant(const struct nmpc_controller *controller, const char *name);

// Changes a constant, in every scenario, from the next step on.
int nmpc_controller_set(struct nmpc_controller *controller, const char *name, double value);

// Gives the next step a forecast of `n` points. It replaces a table of one argument from its first point on.
int nmpc_controller_forecast(struct nmpc_controller *controller,
                             const char *table,
                             const double *x,
                             const double *y,
                             size_t n);

// Tells the next step what the plant has really had since the last. A NaN stands for the controller's own answer.
int nmpc_controller_applied(struct nmpc_controller *controller, const double *inputs, size_t n_inputs);

// Writes the mean of each of NMPC_ESTIMATES, and its standard deviation unless `spreads` is NULL.
int nmpc_controller_estimate(const struct nmpc_controller *controller, double *means, double *spreads, size_t n);

// Copies where the last step expects a state to go in the first scenario, and returns the number of points, which may differ
// from step to step. With a `capacity` of 0, it only returns that.
int nmpc_controller_predicted(const struct nmpc_controller *controller,
                              const char *state,
                              double *times,
                              double *values,
                              size_t capacity);

// Why the last step returned more than 0, or "". The text lasts until this is called after another step.
const char *nmpc_controller_message(struct nmpc_controller *controller);

// The warnings about the file and those of the last step, one on each line, or "". The text lasts until this is called again.
const char *nmpc_controller_warnings(struct nmpc_controller *controller);

// The last answer as the command `control` prints it, with its cost, its times and its plan. The text lasts until this is
// called after another step.
const char *nmpc_controller_json(struct nmpc_controller *controller);

// Writes the controller as of its last step to a file, as `control --state` does. The file is replaced whole or not at all.
int nmpc_controller_save(struct nmpc_controller *controller,
                         const char *path);

// Goes on from such a file. It forgets its own steps, and all constants and forecasts but those in the file.
int nmpc_controller_resume(struct nmpc_controller *controller, const char *path);

// Reads a problem file.
struct nmpc_problem *nmpc_problem_open(const char *path);

// Reads the text of a problem file. Its paths are relative to `folder`, or to the current folder if that is NULL.
struct nmpc_problem *nmpc_problem_parse(const char *text, const char *folder);

// Does what `--set KEY=VALUE` does, as with "mpc.iterations" and "1".
int nmpc_problem_set(struct nmpc_problem *problem, const char *key, const char *value);

// The most threads that its controllers and solves may use, the caller's included. The default is 1. Results do not depend
// on it.
int nmpc_problem_set_threads(struct nmpc_problem *problem,
                             int threads);

// Lets it run the program or the FMU that its `[external]` names. An FMU needs `nmpc-mads` on the path, to host it.
int nmpc_problem_allow_external(struct nmpc_problem *problem);

// Frees it. NULL is ignored.
void nmpc_problem_close(struct nmpc_problem *problem);

// Solves a problem once, as the command `solve` does. A plan that is infeasible is a solution too.
struct nmpc_solution *nmpc_problem_solve(const struct nmpc_problem *problem);

// NMPC_OK if it is feasible, and else NMPC_INFEASIBLE.
int nmpc_solution_status(const struct nmpc_solution *solution);

// Its cost, with the file's sign.
double nmpc_solution_cost(const struct nmpc_solution *solution);

// The value of an entry of `[variables]`.
double nmpc_solution_variable(const struct nmpc_solution *solution, const char *name);

// Copies the nodes of an input, and returns their number. With a `capacity` of 0, it only returns that.
int nmpc_solution_input(const struct nmpc_solution *solution,
                        const char *name,
                        double *times,
                        double *values,
                        size_t capacity);

// The same for a column of `trajectory.csv`, in a scenario, or in the first if that is NULL.
int nmpc_solution_signal(const struct nmpc_solution *solution,
                         const char *scenario,
                         const char *name,
                         double *times,
                         double *values,
                         size_t capacity);

// The text of `solution.json`, with its warnings and all other fields. It lasts as long as the solution.
const char *nmpc_solution_json(const struct nmpc_solution *solution);

// Writes the result files and the report to a folder.
int nmpc_solution_write(const struct nmpc_solution *solution, const char *folder);

// Frees it. NULL is ignored.
void nmpc_solution_close(struct nmpc_solution *solution);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* NMPC_MADS_H */
