package tresse.example;

import android.content.Context;
import android.content.SharedPreferences;
import java.io.File;
import java.io.IOException;

/** What is kept between runs: the node's folder, and the user's choices. */
final class Profile {
    final File folder;
    private final SharedPreferences choices;

    Profile(Context context) {
        // Neither backed up nor moved to a new phone, since it holds the node's private key.
        folder = new File(context.getNoBackupFilesDir(), "node");
        choices = context.getSharedPreferences("choices", Context.MODE_PRIVATE);
    }

    String exit() {
        return choices.getString("exit", "");
    }

    /** Whether a metered network carries traffic only while the others fail. */
    boolean savesData() {
        return choices.getBoolean("saves data", true);
    }

    /** The choices in the format of tresse.toml. */
    String settings() {
        return exit().isEmpty() ? "" : "exit = \"" + exit() + "\"";
    }

    void choose(String exit, boolean savesData) throws IOException {
        if (!exit.matches("[A-Za-z0-9-]*")) {
            throw new IOException("a node's name has only letters, digits and hyphens");
        }
        choices.edit().putString("exit", exit).putBoolean("saves data", savesData).apply();
    }
}
