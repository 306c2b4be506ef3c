// Controls a simulated tank, whose leak the controller has to estimate: tank tank.toml

#include <math.h>
#include <nmpc_mads.h>
#include <stdio.h>

// Stands in for the real plant.
static double advance(double level, double pump, double duration) {
    for (int i = 0; i < 100; i++) {
        level += (pump - 0.3 * sqrt(level) - 0.1) * duration / 100;
    }
    return level;
}

int main(int argc, char **argv) {
    nmpc_controller *controller = nmpc_controller_open(argc > 1 ? argv[1] : "tank.toml");
    if (!controller) {
        fprintf(stderr, "%s\n", nmpc_last_error());
        return 1;
    }
    const double period = nmpc_controller_period(controller);
    double level = 0.5, pump = 0, estimate[2];
    for (int k = 0; k < 60; k++) {
        if (k == 30 && nmpc_controller_set(controller, "goal", 1.5) < 0) {
            fprintf(stderr, "%s\n", nmpc_last_error());
        }
        // Every tenth reading is lost.
        const double reading = k % 10 == 9 ? NAN : level;
        const int status = nmpc_controller_step(controller, k * period, &reading, 1, &pump, 1);
        if (status < 0) {
            fprintf(stderr, "holding the pump: %s\n", nmpc_last_error());
        } else if (status > NMPC_UNCONFIRMED) {
            fprintf(stderr, "%s\n", nmpc_controller_message(controller));
        }
        // Apply the input first, and prepare the next step while waiting for its reading.
        level = advance(level, pump, period);
        nmpc_controller_prepare(controller);
    }
    if (nmpc_controller_estimate(controller, estimate, NULL, 2) == NMPC_OK) {
        printf("level %.3f, %s %.3f\n", level, nmpc_controller_name(controller, NMPC_ESTIMATES, 1), estimate[1]);
    }
    nmpc_controller_close(controller);
    return 0;
}
